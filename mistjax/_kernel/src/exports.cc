// All that the library exports: XLA's FFI targets, and the plain C functions that ctypes calls.
#include <cstring>

#include "sessions.h"
#include "simd.h"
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

// The handle is passed on, which puts the calls in order.
ffi::Error on_call(HandleIn in, ffi::RemainingArgs operands, ffi::Result<HandleIn> out,
                   ffi::RemainingRets results, std::int64_t what, std::string_view names) {
  Handle handle = *in.typed_data();
  std::vector<Array> arrays;
  arrays.reserve(operands.size() + results.size());
  for (std::size_t i = 0; i < operands.size(); ++i)
    arrays.push_back(array_of(*operands.get<Any>(i)));
  for (std::size_t i = 0; i < results.size(); ++i)
    arrays.push_back(array_of(**results.get<Any>(i)));
  const Outcome outcome = call(static_cast<Call>(what), handle, names, arrays);
  *out->typed_data() = handle;
  return error_of(outcome);
}

// With one operand after X it resumes a fit, and otherwise it takes an evaluation.
ffi::Error on_step(HandleIn handle, Any x, ffi::RemainingArgs operands, AnyOut goes_on, AnyOut eta,
                   AnyOut center, AnyOut sizes, AnyOut levels) {
  const auto operand = [&](std::size_t i) {
    require(i < operands.size(), "an operand is missing");
    return array_of(*operands.get<Any>(i));
  };
  const auto step = [&](Path& path, Design& design) {
    design.find_at(array_of(x));
    if (operands.size() == 1) {
      path.resume(operand(0));
    } else {
      path.absorb({operand(0), operand(1), operand(2), operand(3), operand(4), operand(5)});
    }
    array_of(*goes_on).require_shape("goes_on", {});
    const bool asks =
        path.ask({array_of(*eta), array_of(*center), array_of(*sizes), array_of(*levels)});
    array_of(*goes_on).set(0, asks ? 1 : 0);
  };
  const Outcome outcome = with_path(*handle.typed_data(), std::cref(step));
  if (outcome.kind != Outcome::Kind::kClosed) return error_of(outcome);
  array_of(*goes_on).clear();  // after Ctrl-C, when no one waits for the answer
  return ffi::Error::Success();
}

}  // namespace
}  // namespace mistjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(mistjax_call, mistjax::on_call,
                              xla::ffi::Ffi::Bind()
                                  .Arg<mistjax::HandleIn>()
                                  .RemainingArgs()
                                  .Ret<mistjax::HandleIn>()
                                  .RemainingRets()
                                  .Attr<std::int64_t>("what")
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
                                  .Ret<mistjax::Any>());

extern "C" {

const char* mistjax_source_digest() { return MISTJAX_SOURCE_DIGEST; }

// Returns the name of the instruction set.
const char* mistjax_initialize(const char* wanted_simd) {
  mistjax::choose_simd(wanted_simd);
  return mistjax::simd().name;
}

// `mistjax_call` on the host's own arrays, each given as its address, dtype, number of axes
// and shape. Returns the kind of the outcome, and writes its message.
int mistjax_call_on_host(int what, mistjax::Handle* handle, const char* names,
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
  const Outcome outcome = mistjax::call(static_cast<mistjax::Call>(what), *handle, names, arrays);
  std::memcpy(message, outcome.message, sizeof outcome.message);
  return static_cast<int>(outcome.kind);
}

std::int64_t mistjax_n_open() { return mistjax::n_open_sessions(); }
}

#pragma GCC visibility pop
