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

Array array_of(const Any& buffer) {
  return {buffer.untyped_data(), static_cast<Dtype>(buffer.element_type()),
          buffer.dimensions().begin(), length(buffer.dimensions())};
}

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
  Handle handle = *in.typed_data();
  std::vector<Array> arrays;
  arrays.reserve(operands.size() + results.size());
  for (std::size_t i = 0; i < operands.size(); ++i)
    arrays.push_back(array_of(*operands.get<Any>(i)));
  for (std::size_t i = 0; i < results.size(); ++i)
    arrays.push_back(array_of(**results.get<Any>(i)));
  const Outcome outcome = call(what, handle, names, arrays);
  *out->typed_data() = handle;
  return error_of(outcome);
}

ffi::Error on_step(HandleIn handle, Any x, ffi::RemainingArgs operands, AnyOut goes_on, AnyOut eta,
                   AnyOut center, AnyOut sizes, AnyOut levels, std::string_view takes,
                   std::string_view gives) {
  const auto operand = [&](std::size_t i) {
    require(i < operands.size(), "an operand is missing");
    return array_of(*operands.get<Any>(i));
  };
  const auto step = [&](Path& path, Design& design) {
    require(gives == schema::Request::kNames, "a step's results have other names");
    design.find_at(array_of(x));
    if (takes == schema::Facts::kNames) {
      path.resume({operand(0), operand(1), operand(2), operand(3)});
    } else {
      require(takes == schema::Evaluation::kNames, "a step's operands have other names");
      path.absorb({operand(0), operand(1), operand(2), operand(3), operand(4), operand(5)});
    }
    const schema::Request request{array_of(*goes_on), array_of(*eta), array_of(*center),
                                  array_of(*sizes), array_of(*levels)};
    request.goes_on.require_shape("goes_on", {});
    request.goes_on.set(0, path.ask(request) ? 1 : 0);
  };
  const Outcome outcome = with_path(*handle.typed_data(), std::cref(step));
  if (outcome.kind != Outcome::Kind::kClosed) return error_of(outcome);
  array_of(*goes_on).clear();  // after Ctrl-C, when no one waits for the answer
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
  static const std::string text = results_of("measure", schema::kMeasure) +
                                  results_of("ask", schema::kAsk) +
                                  results_of("finish", schema::kFinish);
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
  using mistjax::Outcome;
  std::vector<mistjax::Array> arrays;
  try {
    arrays.resize(n_arrays);
  } catch (const std::bad_alloc&) {
    return static_cast<int>(Outcome::Kind::kNoMemory);
  }
  for (mistjax::Array& array : arrays) {
    void* address = nullptr;
    std::memcpy(static_cast<void*>(&address), described, sizeof address);
    array = {address, static_cast<mistjax::Dtype>(described[1]), described + 3, described[2]};
    described += 3 + array.n_axes;
  }
  const Outcome outcome = mistjax::call(what, *handle, names, arrays);
  std::memcpy(message, outcome.message, sizeof outcome.message);
  return static_cast<int>(outcome.kind);
}

std::int64_t mistjax_n_open() { return mistjax::n_open_sessions(); }
}

#pragma GCC visibility pop
