// All that the library exports: XLA's FFI targets, and the plain C functions that ctypes calls.
#include <cstring>

#include "interface/sessions.h"
#include "linalg/simd.h"
#include "xla/ffi/api/ffi.h"

namespace mistjax {
namespace {

namespace ffi = xla::ffi;
using HandleIn = ffi::Buffer<ffi::U32>;
using Any = ffi::AnyBuffer;
using AnyOut = ffi::Result<Any>;

// The members of a batch have a handle each, and all of them are the same.
struct Members {
  Index count() const { return static_cast<Index>(handles.element_count()); }
  Array array_of(const Any& buffer) const {
    const auto dtype = static_cast<Dtype>(buffer.element_type());
    const auto lengths = buffer.dimensions();
    if (handles.dimensions().size() == 0)
      return {buffer.untyped_data(), dtype, lengths.begin(), length(lengths)};
    return Array::of_batch(buffer.untyped_data(), dtype, lengths.begin(), length(lengths), count());
  }

  const HandleIn& handles;
};

ffi::Error error_of(const Outcome& outcome) {
  if (outcome.kind == Outcome::Kind::kOk) return ffi::Error::Success();
  const bool is_memory = outcome.kind == Outcome::Kind::kNoMemory;
  return {is_memory ? ffi::ErrorCode::kResourceExhausted : ffi::ErrorCode::kInternal,
          outcome.message};
}

// The handle is passed on, which puts the calls in order. `after` is what XLA must compute first.
ffi::Error on_call(HandleIn in, Any /*after*/, ffi::RemainingArgs operands,
                   ffi::Result<HandleIn> out, ffi::RemainingRets results, std::string_view what,
                   std::string_view names) {
  const Members members{*out};
  const auto arrays = [&] {
    std::vector<Array> all;
    all.reserve(operands.size() + results.size());
    for (std::size_t i = 0; i < operands.size(); ++i)
      all.push_back(members.array_of(*operands.get<Any>(i)));
    for (std::size_t i = 0; i < results.size(); ++i)
      all.push_back(members.array_of(**results.get<Any>(i)));
    return all;
  };
  Handle handle = *in.typed_data();
  const Outcome outcome = call(what, handle, members.count(), names, std::cref(arrays));
  std::fill_n(out->typed_data(), members.count(), handle);
  return error_of(outcome);
}

ffi::Error on_step(HandleIn handle, Any x, ffi::RemainingArgs operands, AnyOut goes_on, AnyOut eta,
                   AnyOut center, AnyOut sizes, AnyOut levels, std::string_view takes,
                   std::string_view gives) {
  const Members members{handle};
  const auto find = [&] { return members.array_of(x); };
  const auto tell = [&](Index m, Path& path) {
    const auto operand = [&](std::size_t i) {
      require(i < operands.size(), "an operand is missing");
      return members.array_of(*operands.get<Any>(i)).of_member(m);
    };
    if (takes == schema::Facts::kNames)
      return path.resume({operand(0), operand(1), operand(2), operand(3)});
    require(takes == schema::Evaluation::kNames, "a step's operands have other names");
    path.absorb({operand(0), operand(1), operand(2), operand(3), operand(4), operand(5)});
  };
  const auto ask = [&](Index m, Path& path) {
    require(gives == schema::Request::kNames, "a step's results have other names");
    const auto own = [&](const Any& buffer) { return members.array_of(buffer).of_member(m); };
    const schema::Request request{own(*goes_on), own(*eta), own(*center), own(*sizes),
                                  own(*levels)};
    request.goes_on.require_shape("goes_on", {});
    request.goes_on.set(0, path.ask(request) ? 1 : 0);
  };
  const Outcome outcome =
      step(*handle.typed_data(), members.count(), std::cref(find), std::cref(tell), std::cref(ask));
  if (outcome.kind != Outcome::Kind::kClosed) return error_of(outcome);
  // After Ctrl-C, when no one waits for the answer.
  std::memset(goes_on->untyped_data(), 0, goes_on->size_bytes());
  return ffi::Error::Success();
}

// A line for each result of a call: the call, the name, the dtype and the axes.
template <class Schema>
std::string results_of(const char* what, const Schema& declared) {
  std::string text;
  for (const Declaration& own : declared) {
    for (const std::string_view word : {std::string_view(what), own.name, own.dtype, own.axes})
      (text += word) += ' ';
    text += '\n';
  }
  return text;
}

}  // namespace
}  // namespace mistjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(mistjax_call, mistjax::on_call,
                              xla::ffi::Ffi::Bind()
                                  .Arg<mistjax::HandleIn>()
                                  .Arg<mistjax::Any>()
                                  .RemainingArgs()
                                  .Ret<mistjax::HandleIn>()
                                  .RemainingRets()
                                  .Attr<std::string_view>("what")
                                  .Attr<std::string_view>("names"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(mistjax_m_step, mistjax::on_step,
                              xla::ffi::Ffi::Bind()
                                  .Arg<mistjax::HandleIn>()
                                  .Arg<mistjax::Any>()
                                  .RemainingArgs()
                                  .Ret<mistjax::Any>()
                                  .Ret<mistjax::Any>()
                                  .Ret<mistjax::Any>()
                                  .Ret<mistjax::Any>()
                                  .Ret<mistjax::Any>()
                                  .Attr<std::string_view>("takes")
                                  .Attr<std::string_view>("gives"));

extern "C" {

const char* mistjax_source_digest() { return MISTJAX_SOURCE_DIGEST; }

const char* mistjax_methods() { return mistjax::kMethodNames; }

const char* mistjax_results() {
  using namespace mistjax;
  static const std::string text =
      results_of("measure", schema::kMeasure) + results_of("ask", schema::kAsk) +
      results_of("finish", schema::kFinish) + results_of("predict", schema::kPredict) +
      results_of("solve", schema::kSolve) + results_of("solutions", schema::kSolutions);
  return text.c_str();
}

// Returns the name of the instruction set.
const char* mistjax_initialize(const char* wanted_simd) {
  mistjax::choose_simd(wanted_simd);
  return mistjax::simd().name;
}

// `mistjax_call` on the host's own arrays, each given as its address, dtype, number of axes
// and shape. Returns the kind of the outcome, and writes its message.
int mistjax_call_on_host(const char* what, mistjax::Handle* handle, const char* names,
                         const std::int64_t* described, int n_arrays, char* message) {
  const auto arrays = [&] {
    std::vector<mistjax::Array> all(n_arrays);
    for (mistjax::Array& array : all) {
      void* address = nullptr;
      std::memcpy(static_cast<void*>(&address), described, sizeof address);
      array = {address, static_cast<mistjax::Dtype>(described[1]), described + 3, described[2]};
      described += 3 + array.n_axes;
    }
    return all;
  };
  const mistjax::Outcome outcome = mistjax::call(what, *handle, 1, names, std::cref(arrays));
  std::memcpy(message, outcome.message, sizeof outcome.message);
  return static_cast<int>(outcome.kind);
}

std::int64_t mistjax_n_open() { return mistjax::n_open_sessions(); }
}

#pragma GCC visibility pop
