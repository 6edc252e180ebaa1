// Open designs, each with the fit that is running on it. JAX and Python know them by number, so a
// stale handle is an error and never a dangling pointer.
#pragma once

#include <functional>
#include <string>

#include "path/path.h"

namespace mistjax {

using Handle = std::uint32_t;

struct Outcome {
  enum class Kind : std::uint8_t { kOk, kNoMemory, kFailed, kClosed };
  Kind kind = Kind::kOk;
  char message[128] = {};  // of fixed size, since it must also report that memory has run out
};

// "open" takes X, "measure" reports its columns, and "close" frees it. Between them each path has
// a "start", perhaps a "grid", and a "finish". "ask" tells how far it is, and "read" reads the next
// slab of a pass over a large X.
//
// Neither function throws. A failure closes the session.
Outcome call(std::string_view what, Handle& handle, std::string_view names,
             const std::vector<Array>& arrays);
Outcome with_path(Handle handle, const std::function<void(Path&, Design&)>& use);

Index n_open_sessions();

}  // namespace mistjax
