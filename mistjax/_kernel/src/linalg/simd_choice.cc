#include <string_view>

#include "linalg/simd.h"

namespace mistjax {

namespace baseline {
extern const Simd kLoops;
}
namespace avx2 {
extern const Simd kLoops;
}
namespace avx512 {
extern const Simd kLoops;
}

namespace {
const Simd* chosen = &baseline::kLoops;
}

const Simd& simd() { return *chosen; }

void choose_simd([[maybe_unused]] const char* wanted) {
#ifdef MISTJAX_HAS_AVX
  const std::string_view name(wanted);
  if (name == "baseline" || !__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) {
    return;
  }
  const bool is_wide = name != "avx2" && __builtin_cpu_supports("avx512bw");
  chosen = is_wide ? &avx512::kLoops : &avx2::kLoops;
#endif
}

}  // namespace mistjax
