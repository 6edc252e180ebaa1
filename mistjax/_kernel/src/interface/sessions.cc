#include "interface/sessions.h"

#include <cstdio>
#include <mutex>
#include <unordered_map>

#include "interface/schema.h"

namespace mistjax {
namespace {

struct Session {
  explicit Session(Index n_threads) : workers(n_threads) {}

  std::mutex mutex;
  Workers workers;
  std::unique_ptr<Design> design;
  Settings of_design;
  std::unique_ptr<Path> path;
  Settings of_path;  // with those of the design
};

struct Registry {
  std::mutex mutex;
  std::unordered_map<Handle, std::shared_ptr<Session>> sessions;
  Handle last = 0;
};

// Never destroyed, since one of XLA's threads may still be in a step as the process exits.
Registry& registry() {
  static auto* const instance = new Registry();
  return *instance;
}

Handle add(std::shared_ptr<Session> session) {
  const std::scoped_lock lock(registry().mutex);
  Handle& last = registry().last;
  do {
    ++last;
  } while (last == 0 || registry().sessions.count(last) > 0);
  registry().sessions[last] = std::move(session);
  return last;
}

std::shared_ptr<Session> find(Handle handle, bool removes) {
  const std::scoped_lock lock(registry().mutex);
  const auto found = registry().sessions.find(handle);
  if (found == registry().sessions.end()) return nullptr;
  std::shared_ptr<Session> session = found->second;
  if (removes) registry().sessions.erase(found);
  return session;
}

// Waits for a step that is under way, so that afterwards the caller may free X.
void close(Handle handle) {
  const std::shared_ptr<Session> session = find(handle, true);
  if (session == nullptr) return;
  session->workers.cancel();
  const std::scoped_lock lock(session->mutex);
  session->path.reset();
  session->design.reset();
}

template <class Work>
Outcome guarded(const Handle& handle, const Work& work) {
  Outcome outcome;
  const auto fail = [&](Outcome::Kind kind, const char* message) {
    outcome.kind = kind;
    std::snprintf(outcome.message, sizeof outcome.message, "mistjax's kernel: %s", message);
    close(handle);
  };
  try {
    work();
  } catch (const Cancelled&) {
    fail(Outcome::Kind::kClosed, "the fit has been closed");
  } catch (const std::bad_alloc&) {
    fail(Outcome::Kind::kNoMemory, "out of memory");
  } catch (const std::length_error&) {
    fail(Outcome::Kind::kNoMemory, "out of memory");
  } catch (const std::exception& error) {
    fail(Outcome::Kind::kFailed, error.what());
  }
  return outcome;
}

template <class Use>
void with_session(Handle handle, const Use& use) {
  const std::shared_ptr<Session> session = find(handle, false);
  if (session == nullptr) throw Cancelled();
  const std::scoped_lock lock(session->mutex);
  session->workers.stop_if_cancelled();
  use(*session);
}

void answer(const Session& session, const Arguments& asked) {
  const auto put = [&](std::string_view name, double value) {
    if (asked.has(name)) asked.array(name).set(0, value);
  };
  put("n_slabs", real(session.design->n_slabs_left()));
  if (asked.has("counts"))
    asked.array("counts").write(0, kMethods, session.design->policy.counts.data());
  if (session.path == nullptr) return;
  const Path& path = *session.path;
  put("n_done", real(path.n_done()));
  put("wants_grid", path.wants_grid() ? 1 : 0);
  put("lam_max", path.calibration().lam_max());
  put("curvature", path.calibration().grid_curvature());
  if (asked.has("n_used")) put("n_used", real(length(path.used_features())));
}

void measure(const Design& design, const Arguments& results) {
  results.array("mean").write(0, design.n_features, design.mean.data());
  results.array("factor").write(0, design.n_features, design.factor.data());
  results.array("is_constant").write(0, design.n_features, design.is_constant.data());
}

}  // namespace

Outcome call(std::string_view what, Handle& handle, std::string_view names,
             const std::vector<Array>& arrays) {
  if (what == "open") handle = 0;
  return guarded(handle, [&] {
    if (what == "close") return close(handle);
    if (what == "open") {
      const Arguments arguments(schema::kOpen, names, arrays, {{"n_methods", kMethods}});
      auto session = std::make_shared<Session>(arguments.setting("n_threads"));
      session->design = Design::open(arguments, session->workers);
      session->of_design = arguments.settings();
      if (!session->design->is_large()) session->design->finish_pass();
      handle = add(std::move(session));
      return;
    }
    with_session(handle, [&](Session& session) {
      const auto read = [&](const auto& declared, const Settings& earlier) {
        return Arguments(declared, names, arrays, earlier);
      };
      if (what == "ask") return answer(session, read(schema::kAsk, session.of_design));
      if (what == "read") return session.design->read_slab();
      session.design->finish_pass();
      if (what == "measure")
        return measure(*session.design, read(schema::kMeasure, session.of_design));
      if (what == "start") {
        const Arguments arguments = read(schema::kStart, session.of_design);
        session.path = std::make_unique<Path>(arguments, *session.design);
        session.of_path = arguments.settings();
        return;
      }
      require(session.path != nullptr, "no fit has started");
      if (what == "grid")
        return session.path->take_grid(read(schema::kGrid, session.of_path).array("lams"));
      require(what == "finish", "the call is unknown");
      session.path->write_results(read(schema::kFinish, session.of_path));
      session.path.reset();
    });
  });
}

Outcome with_path(Handle handle, const std::function<void(Path&, Design&)>& use) {
  return guarded(handle, [&] {
    with_session(handle, [&](Session& session) {
      require(session.path != nullptr, "no fit has started");
      use(*session.path, *session.design);
    });
  });
}

Index n_open_sessions() {
  const std::scoped_lock lock(registry().mutex);
  return length(registry().sessions);
}

}  // namespace mistjax
