// Open designs, each with the fit that is running on it. JAX and Python know them by number, so a
// stale handle is an error and never a dangling pointer.
#pragma once

#include <functional>
#include <string>

#include "path.h"

namespace mistjax {

using Handle = std::uint32_t;

// `kOpen` reads X, and `kClose` frees it. Between them, each fit has a `kStart` and a `kFinish`.
// `kAsk` tells how far it is, and `kRead` reads the next slab of a pass over a large X.
enum class Call : std::uint8_t { kOpen, kStart, kFinish, kClose, kAsk, kRead };

struct Outcome {
  enum class Kind : std::uint8_t { kOk, kNoMemory, kFailed, kClosed };
  Kind kind = Kind::kOk;
  char message[128] = {};  // of fixed size, since it must also report that memory has run out
};

// Neither throws. A failure closes the session.
Outcome call(Call what, Handle& handle, std::string_view names, const std::vector<Array>& arrays);
Outcome with_path(Handle handle, const std::function<void(Path&, Design&)>& use);

Index n_open_sessions();

}  // namespace mistjax
