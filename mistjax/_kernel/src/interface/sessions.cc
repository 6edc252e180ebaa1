#include "interface/sessions.h"

#include <cstdio>
#include <mutex>
#include <unordered_map>

#include "derivative/derivative.h"
#include "interface/schema.h"

namespace mistjax {
namespace {

// What any call costs a member beside its X, in dense entries read.
constexpr double kMemberCost = 2e4;
// Members whose products with a shared X are taken as one, if that leaves enough tasks.
constexpr Index kLargestTeam = 6;
constexpr Index kFewestTeams = 16;

struct Member {
  Path& started_path() const {
    require(path != nullptr, "no fit has started");
    return *path;
  }
  Derivative& started_derivative() const {
    require(derivative != nullptr, "no derivative has started");
    return *derivative;
  }

  std::unique_ptr<Path> path;
  std::unique_ptr<Derivative> derivative;
};

struct Session {
  explicit Session(const Arguments& opening)
      : workers(opening.setting("n_threads")), of_design(opening.settings()) {}

  template <class Use>
  void in_parallel(Index n_members, const Use& use) const {
    const double entries = real(of_design.at("n_rows")) * real(of_design.at("n_features"));
    workers.run(n_members, real(n_members) * (kMemberCost + entries), use);
  }
  void find_at(const Array& x) const {
    for (Index m = 0; m < length(designs); ++m) designs[m]->find_at(x.of_member(m));
  }
  // Calls use(index, member, design).
  template <class Use>
  void for_each_member(Index n_members, const Use& use) {
    const bool has_own = length(designs) == n_members;
    require(has_own || (length(designs) == 1 && of_design.at("is_shared") != 0),
            "the members have no design");
    members.resize(n_members);
    in_parallel(n_members, [&](Index m) { use(m, members[m], *designs[has_own ? m : 0]); });
  }

  std::mutex mutex;
  Workers workers;
  Settings of_design;
  Settings of_members;  // with those of the design
  std::vector<std::unique_ptr<Design>> designs;
  std::vector<Member> members;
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
  session->members.clear();
  session->designs.clear();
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

Handle open(const Arguments& arguments, Index n_members) {
  auto session = std::make_shared<Session>(arguments);
  session->designs.resize(n_members);
  session->in_parallel(n_members, [&](Index m) {
    session->designs[m] = Design::open(arguments.of_member(m), session->workers);
  });
  if (arguments.flag("is_shared") && n_members == 1) session->designs[0]->share();
  return add(std::move(session));
}

void measure(const Arguments& results, Member& /*member*/, Design& design) {
  design.finish_pass();
  results.array("mean").write(0, design.n_features, design.mean.data());
  results.array("factor").write(0, design.n_features, design.factor.data());
  results.array("is_constant").write(0, design.n_features, design.is_constant.data());
}

void answer(const Arguments& asked, Member& member, Design& design) {
  const auto put = [&](std::string_view name, double value) {
    if (asked.has(name)) asked.array(name).set(0, value);
  };
  put("n_slabs", real(design.n_slabs_left()));
  if (asked.has("counts")) asked.array("counts").write(0, kMethods, design.policy.counts.data());
  if (member.path == nullptr) return;
  const Path& path = *member.path;
  put("n_done", real(path.n_done()));
  put("wants_grid", path.wants_grid() ? 1 : 0);
  put("lam_max", path.calibration().lam_max());
  put("curvature", path.calibration().grid_curvature());
  if (asked.has("n_used")) put("n_used", real(length(path.used_features())));
}

void start(Session& session, const Arguments& all, Index n_members) {
  session.designs[0]->finish_pass();
  const auto regularizer_of = [&](Index m, const Design& design) {
    return std::make_shared<const Regularizer>(all.of_member(m), design);
  };
  const auto shared =
      Regularizer::differs_among_members(all) ? nullptr : regularizer_of(0, *session.designs[0]);
  session.for_each_member(n_members, [&](Index m, Member& member, Design& design) {
    member.path = std::make_unique<Path>(all.of_member(m), design,
                                         shared ? shared : regularizer_of(m, design));
  });
  session.of_members = all.settings();
}

void take_grid(const Arguments& arguments, Member& member, Design& /*design*/) {
  member.started_path().take_grid(arguments.array("lams"));
}

void finish(const Arguments& results, Member& member, Design& /*design*/) {
  member.started_path().write_results(results);
  member.path.reset();
}

void take_systems(const Arguments& arguments, Member& member, Design& design) {
  member.derivative = std::make_unique<Derivative>(arguments, design);
}

void predict(const Arguments& results, Member& member, Design& /*design*/) {
  member.started_derivative().write_predictor(results.array("eta"));
}

void solve(const Arguments& arguments, Member& member, Design& /*design*/) {
  member.started_derivative().advance(arguments);
}

void give_solutions(const Arguments& results, Member& member, Design& /*design*/) {
  member.started_derivative().write_solutions(results.array("x"));
  member.derivative.reset();
}

void dispatch(Session& session, std::string_view what, Index n_members, std::string_view names,
              const std::vector<Array>& arrays) {
  const auto run = [&](const auto& declared, const Settings& earlier, const auto& action) {
    const Arguments all(declared, names, arrays, earlier);
    if ((what == "predict" || what == "solve") && all.has("X")) session.find_at(all.array("X"));
    session.for_each_member(n_members, [&](Index m, Member& member, Design& design) {
      action(all.of_member(m), member, design);
    });
    if (what == "systems") session.of_members = all.settings();
  };
  if (what == "read") return session.designs[0]->read_slab();
  if (what == "measure") return run(schema::kMeasure, session.of_design, measure);
  if (what == "ask") return run(schema::kAsk, session.of_design, answer);
  if (what == "start")
    return start(session, {schema::kStart, names, arrays, session.of_design}, n_members);
  if (what == "grid") return run(schema::kGrid, session.of_members, take_grid);
  if (what == "finish") return run(schema::kFinish, session.of_members, finish);
  if (what == "systems") return run(schema::kSystems, session.of_design, take_systems);
  if (what == "predict") return run(schema::kPredict, session.of_members, predict);
  if (what == "solve") return run(schema::kSolve, session.of_members, solve);
  require(what == "solutions", "the call is unknown");
  run(schema::kSolutions, session.of_members, give_solutions);
}

}  // namespace

Outcome call(std::string_view what, Handle& handle, Index n_members, std::string_view names,
             const std::function<std::vector<Array>()>& arrays) {
  if (what == "open") handle = 0;
  return guarded(handle, [&] {
    if (what == "close") return close(handle);
    if (what == "open") {
      handle = open({schema::kOpen, names, arrays(), {{"n_methods", kMethods}}}, n_members);
      return;
    }
    with_session(handle,
                 [&](Session& session) { dispatch(session, what, n_members, names, arrays()); });
  });
}

Outcome step(Handle handle, Index n_members, const std::function<Array()>& x, const PathUse& tell,
             const PathUse& ask) {
  return guarded(handle, [&] {
    with_session(handle, [&](Session& session) {
      session.find_at(x());
      require(length(session.members) == n_members, "no fit has started");
      const bool is_shared = length(session.designs) == 1;
      const Index size =
          is_shared ? std::clamp<Index>(n_members / kFewestTeams, 1, kLargestTeam) : 1;
      session.in_parallel(pieces(n_members, size), [&](Index task) {
        List<Path*> team;
        for (Index m = task * size; m < std::min((task + 1) * size, n_members); ++m)
          tell(m, *team.emplace_back(&session.members[m].started_path()));
        Path::scan_together(team);
        for (Index k = 0; k < length(team); ++k) ask(task * size + k, *team[k]);
      });
    });
  });
}

Index n_open_sessions() {
  const std::scoped_lock lock(registry().mutex);
  return length(registry().sessions);
}

}  // namespace mistjax
