// Open designs, each with the fit that is running on it. JAX and Python know them by number, so a
// stale handle is an error and never a dangling pointer.
#pragma once

#include <functional>
#include <string>

#include "path/path.h"

namespace mistjax {

using Handle = std::uint32_t;

using PathUse = std::function<void(Index, Path&)>;

struct Outcome {
  enum class Kind : std::uint8_t { kOk, kNoMemory, kFailed, kClosed };
  Kind kind = Kind::kOk;
  char message[128] = {};  // of fixed size, since it must also report that memory has run out
};

// "open" takes X, "measure" reports its columns, and "close" frees it. Between them each path has
// a "start", perhaps a "grid", and a "finish". "ask" tells how far it is, and "read" reads the next
// slab of a pass over a large X. A derivative has its "systems", then a "predict" and a "solve" for
// each λ, and its "solutions".
//
// A call serves all the members of a batch, which are spread over the threads. They have a design
// each if they were opened together, and otherwise share one.
//
// Neither function throws. A failure closes the session.
Outcome call(std::string_view what, Handle& handle, Index n_members, std::string_view names,
             const std::function<std::vector<Array>()>& arrays);
// Calls tell(member, path) and later ask(member, path) for each. `x` says where X now is.
Outcome step(Handle handle, Index n_members, const std::function<Array()>& x, const PathUse& tell,
             const PathUse& ask);

Index n_open_sessions();

}  // namespace mistjax
