// Nothing from the standard library is inlined here: the linker could keep this file's copy of it,
// with instructions that the processor lacks.
#include "linalg/simd.h"

#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace mistjax::MISTJAX_SIMD {
namespace {

using Size = Simd::Size;
using Lines = Simd::Lines;

#if defined(__AVX512F__)
constexpr Size kWidth = 8;
constexpr int kMostVectors = 4;  // with 4 lines, as many sums as stay in registers
#elif defined(__AVX2__)
constexpr Size kWidth = 4;
constexpr int kMostVectors = 3;
#else
constexpr Size kWidth = 2;
constexpr int kMostVectors = 2;
#endif

constexpr Size kAhead = 512;  // bytes; a run of them is too short for the processor to see ahead

using Pack [[gnu::vector_size(8 * kWidth), gnu::aligned(8), gnu::may_alias]] = double;

const Pack& pack(const double* x) { return *reinterpret_cast<const Pack*>(x); }
Pack& pack(double* x) { return *reinterpret_cast<Pack*>(x); }

double total(const Pack& sums) {
  double halves[kWidth];
  pack(halves) = sums;
#pragma GCC unroll 4
  for (Size half = kWidth / 2; half > 0; half /= 2) {
#pragma GCC unroll 4
    for (Size i = 0; i < half; ++i) halves[i] += halves[i + half];
  }
  return halves[0];
}

#ifdef __AVX2__
// Bytes as the numbers that they stand for.
template <class Byte>
__m128i as_numbers(__m128i bytes) {
  return std::is_same_v<Byte, Boolean> ? _mm_min_epu8(bytes, _mm_set1_epi8(1)) : bytes;
}
template <class Byte>
__m256i as_numbers(__m256i bytes) {
  return std::is_same_v<Byte, Boolean> ? _mm256_min_epu8(bytes, _mm256_set1_epi8(1)) : bytes;
}
#endif

// Compilers widen bytes in several steps, which takes three times as long.
template <class Item>
Pack widened(const Item* x) {
#ifdef __AVX2__
  if constexpr (sizeof(Item) == 1) {
    constexpr bool kIsSigned = std::is_signed_v<Item>;
#ifdef __AVX512F__
    const __m128i bytes = as_numbers<Item>(_mm_loadu_si64(x));
    const __m256i whole = kIsSigned ? _mm256_cvtepi8_epi32(bytes) : _mm256_cvtepu8_epi32(bytes);
    return _mm512_maskz_cvtepi32_pd(0xff, whole);
#else
    const __m128i bytes = as_numbers<Item>(_mm_loadu_si32(x));
    return _mm256_cvtepi32_pd(kIsSigned ? _mm_cvtepi8_epi32(bytes) : _mm_cvtepu8_epi32(bytes));
#endif
  }
#endif
  Pack wide = {};
  for (Size k = 0; k < kWidth; ++k) wide[k] = static_cast<double>(x[k]);
  return wide;
}

// `shift(i, at)` reads any array through `at`.
template <class Shift>
void convert(Dtype dtype, const char* data, Size stride, Size n, Shift shift,
             double* __restrict out) {
  with_type(dtype, [=](auto item) {
    using Item = decltype(item);
    const Size step = stride / static_cast<Size>(sizeof item);
    const auto* x = reinterpret_cast<const Item*>(data);
    const auto one = [](const double* shifts) { return *shifts; };
    Size i = 0;
    if (step == 1 && sizeof item == 1) {
      for (; i + kWidth <= n; i += kWidth) {
        __builtin_prefetch(x + i + kAhead);
        pack(out + i) =
            widened(x + i) - shift(i, [](const double* shifts) -> Pack { return pack(shifts); });
      }
    } else if (step == 1) {
      for (; i < n; ++i) out[i] = static_cast<double>(x[i]) - shift(i, one);
    }
    for (; i < n; ++i) out[i] = static_cast<double>(x[i * step]) - shift(i, one);
  });
}

void load(Dtype dtype, const char* data, Size stride, Size n, double shift, double* out) {
  convert(dtype, data, stride, n, [shift](Size, auto) { return shift; }, out);
}

void load_each(Dtype dtype, const char* data, Size stride, Size n, const double* shifts,
               double* out) {
  convert(dtype, data, stride, n, [shifts](Size i, auto at) { return at(shifts + i); }, out);
}

// 1 in so many lanes at the end of a pack. It leaves out what a last pack shares with the one
// before.
const Pack& last_lanes(Size count) {
  static constexpr double kRamp[] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
  return pack(kRamp + 8 - kWidth + count);
}

// Σ term(i), where `term` reads its arrays through its second argument.
template <class Term>
double sum_of(Size n, Term term) {
  if (n < kWidth) {
    double sum = 0;
    for (Size i = 0; i < n; ++i) sum += term(i, [](const double* x) { return *x; });
    return sum;
  }
  const auto wide = [](const double* x) -> Pack { return pack(x); };
  Pack sums[4] = {};
  Size i = 0;
  for (; i + 4 * kWidth <= n; i += 4 * kWidth) {
    for (int k = 0; k < 4; ++k) sums[k] += term(i + k * kWidth, wide);
  }
  for (; i + kWidth <= n; i += kWidth) sums[0] += term(i, wide);
  if (i < n) sums[1] += last_lanes(n - i) > 0 ? term(n - kWidth, wide) : Pack{};
  return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

double sum(const double* x, Size n) {
  return sum_of(n, [=](Size i, auto at) { return at(x + i); });
}

double dot(const double* x, const double* y, Size n) {
  return sum_of(n, [=](Size i, auto at) { return at(x + i) * at(y + i); });
}

double weighted_dot(const double* w, const double* x, const double* y, Size n) {
  return sum_of(n, [=](Size i, auto at) { return at(w + i) * at(x + i) * at(y + i); });
}

// Short lines would spend most of their time here, if each were added up alone.
void totals_of_four(const Pack* sums, double* out) {
#ifdef __AVX2__
  __m256d parts[4];
  for (int l = 0; l < 4; ++l) {
    __m256d halves[kWidth / 4];
    __builtin_memcpy(halves, &sums[l], sizeof halves);
    parts[l] = kWidth == 4 ? halves[0] : halves[0] + halves[kWidth / 4 - 1];
  }
  const __m256d ab = _mm256_hadd_pd(parts[0], parts[1]);
  const __m256d cd = _mm256_hadd_pd(parts[2], parts[3]);
  _mm256_storeu_pd(out, _mm256_permute2f128_pd(ab, cd, 0x21) + _mm256_blend_pd(ab, cd, 0b1100));
#else
  for (int l = 0; l < 4; ++l) out[l] = total(sums[l]);
#endif
}

// Calls use(four lines, which is the first, how many count). The last fills any places left.
template <class Line, class Use>
void in_fours(const Line* lines, Size n_lines, const Use& use) {
  for (Size first = 0; first < n_lines; first += 4) {
    const Size count = n_lines - first < 4 ? n_lines - first : 4;
    Line four[4];
    for (Size l = 0; l < 4; ++l) four[l] = lines[first + (l < count ? l : count - 1)];
    use(four, first, count);
  }
}

template <int kVectors>
void dots_of(Lines four, Size n_lines, Lines vectors, Size n, double scale, double* out,
             Size stride) {
  Pack sums[kVectors][4] = {};
  for (Size i = 0; i + kWidth <= n; i += kWidth) {
    for (int l = 0; l < 4; ++l) {
      const Pack x = pack(four[l] + i);
      for (int v = 0; v < kVectors; ++v) sums[v][l] += x * pack(vectors[v] + i);
    }
  }
  if (n % kWidth > 0) {
#pragma GCC unroll 4
    for (int l = 0; l < 4; ++l) {
      const Pack x = pack(four[l] + n - kWidth) * last_lanes(n % kWidth);
      for (int v = 0; v < kVectors; ++v) sums[v][l] += x * pack(vectors[v] + n - kWidth);
    }
  }
  double totals[kVectors][4];
#pragma GCC unroll 4
  for (int v = 0; v < kVectors; ++v) totals_of_four(sums[v], totals[v]);
  for (Size l = 0; l < n_lines; ++l) {
    for (int v = 0; v < kVectors; ++v) out[l * stride + v] += scale * totals[v][l];
  }
}

void scaled_dots(Lines lines, Size n_lines, Lines vectors, Size m, Size n, double scale,
                 double* out, Size stride) {
  if (n < kWidth) {
    for (Size l = 0; l < n_lines; ++l) {
      for (Size v = 0; v < m; ++v) out[l * stride + v] += scale * dot(lines[l], vectors[v], n);
    }
    return;
  }
  in_fours(lines, n_lines, [=](Lines four, Size first, Size count) {
    double* own = out + first * stride;
    Size v = 0;
    for (; v + kMostVectors <= m; v += kMostVectors)
      dots_of<kMostVectors>(four, count, vectors + v, n, scale, own + v, stride);
    for (; v + 2 <= m; v += 2) dots_of<2>(four, count, vectors + v, n, scale, own + v, stride);
    if (v < m) dots_of<1>(four, count, vectors + v, n, scale, own + v, stride);
  });
}

void dots(Lines lines, Size n_lines, Lines vectors, Size m, Size n, double* out) {
  scaled_dots(lines, n_lines, vectors, m, n, 1, out, m);
}

// Entries from `i` on, `kPacks` packs at a time. Returns where it stopped.
template <int kOut, int kPacks>
Size combine_packs(Lines lines, Size n_lines, const double* coef, Size stride, double* const* out,
                   Size i, Size n) {
  for (; i + kPacks * kWidth <= n; i += kPacks * kWidth) {
    Pack sums[kOut][kPacks];
    for (int v = 0; v < kOut; ++v) {
      for (int k = 0; k < kPacks; ++k) sums[v][k] = pack(out[v] + i + k * kWidth);
    }
    for (Size l = 0; l < n_lines; ++l) {
      for (int k = 0; k < kPacks; ++k) {
        const Pack x = pack(lines[l] + i + k * kWidth);
        for (int v = 0; v < kOut; ++v) sums[v][k] += coef[l * stride + v] * x;
      }
    }
    for (int v = 0; v < kOut; ++v) {
      for (int k = 0; k < kPacks; ++k) pack(out[v] + i + k * kWidth) = sums[v][k];
    }
  }
  return i;
}

template <int kOut, int kPacks>
void combine_into(Lines lines, Size n_lines, const double* coef, Size stride, double* const* out,
                  Size n) {
  Size i = combine_packs<kOut, kPacks>(lines, n_lines, coef, stride, out, 0, n);
  i = combine_packs<kOut, 1>(lines, n_lines, coef, stride, out, i, n);
  for (int v = 0; v < kOut && i < n; ++v) {
    if (n >= kWidth) {
      Pack last = {};
      for (Size l = 0; l < n_lines; ++l) last += coef[l * stride + v] * pack(lines[l] + n - kWidth);
      pack(out[v] + n - kWidth) += last_lanes(n - i) > 0 ? last : Pack{};
      continue;
    }
    for (Size k = 0; k < n; ++k) {
      double sum = out[v][k];
      for (Size l = 0; l < n_lines; ++l) sum += coef[l * stride + v] * lines[l][k];
      out[v][k] = sum;
    }
  }
}

void combine(Lines lines, Size n_lines, const double* coef, double* const* out, Size n_out,
             Size n) {
  Size v = 0;
  for (; v + 4 <= n_out; v += 4) combine_into<4, 2>(lines, n_lines, coef + v, n_out, out + v, n);
  for (; v + 2 <= n_out; v += 2) combine_into<2, 4>(lines, n_lines, coef + v, n_out, out + v, n);
  if (v < n_out) combine_into<1, 4>(lines, n_lines, coef + v, n_out, out + v, n);
}

#ifdef __AVX2__
using Sums [[gnu::vector_size(8 * kWidth)]] = std::int32_t;
constexpr Size kLevels = 4 * kWidth;

// One instruction multiplies 16-bit numbers and adds them in pairs. C++ has no operator for it.
template <class Byte>
Sums pair_sums(const Byte* bytes, const std::int16_t* levels) {
  constexpr bool kIsSigned = std::is_signed_v<Byte>;
#ifdef __AVX512F__
  const __m256i x = as_numbers<Byte>(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(bytes)));
  const __m512i wide = kIsSigned ? _mm512_cvtepi8_epi16(x) : _mm512_cvtepu8_epi16(x);
  return reinterpret_cast<Sums>(_mm512_madd_epi16(wide, _mm512_loadu_si512(levels)));
#else
  const __m128i x = as_numbers<Byte>(_mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes)));
  const __m256i wide = kIsSigned ? _mm256_cvtepi8_epi16(x) : _mm256_cvtepu8_epi16(x);
  const __m256i others = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(levels));
  return reinterpret_cast<Sums>(_mm256_madd_epi16(wide, others));
#endif
}

void totals_of_four(const Sums* sums, std::int32_t* out) {
  __m256i parts[4];
  for (int l = 0; l < 4; ++l) {
    __m256i halves[kWidth / 4];
    __builtin_memcpy(halves, &sums[l], sizeof halves);
    parts[l] = kWidth == 4 ? halves[0] : _mm256_add_epi32(halves[0], halves[kWidth / 4 - 1]);
  }
  const __m256i all = _mm256_hadd_epi32(_mm256_hadd_epi32(parts[0], parts[1]),
                                        _mm256_hadd_epi32(parts[2], parts[3]));
  _mm_storeu_si128(reinterpret_cast<__m128i*>(out),
                   _mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256(all, 1)));
}
#endif

template <class Byte, int kVectors>
void byte_dots_of(const char* const* four, Size n_lines, const std::int16_t* const* vectors, Size n,
                  double* out, Size stride) {
  const auto line = [=](int l) { return reinterpret_cast<const Byte*>(four[l]); };
  std::int32_t totals[kVectors][4] = {};
  Size i = 0;
#ifdef __AVX2__
  Sums sums[kVectors][4] = {};
  for (; i + kLevels <= n; i += kLevels) {
    for (int l = 0; l < 4; ++l) {
      for (int v = 0; v < kVectors; ++v) sums[v][l] += pair_sums(line(l) + i, vectors[v] + i);
    }
  }
#pragma GCC unroll 4
  for (int v = 0; v < kVectors; ++v) totals_of_four(sums[v], totals[v]);
#endif
  for (int l = 0; l < 4 && i < n; ++l) {
    for (int v = 0; v < kVectors; ++v) {
      std::int32_t sum = 0;
      for (Size k = i; k < n; ++k) sum += static_cast<std::int16_t>(line(l)[k]) * vectors[v][k];
      totals[v][l] += sum;
    }
  }
  for (Size l = 0; l < n_lines; ++l) {
    for (int v = 0; v < kVectors; ++v) out[l * stride + v] += totals[v][l];
  }
}

void byte_dots(const char* const* lines, Size n_lines, Dtype dtype,
               const std::int16_t* const* vectors, Size m, Size n, double* out) {
  const auto run = [=](auto byte) {
    using Byte = decltype(byte);
    in_fours(lines, n_lines, [=](const char* const* four, Size first, Size count) {
      double* own = out + first * m;
      Size v = 0;
      for (; v + kMostVectors <= m; v += kMostVectors)
        byte_dots_of<Byte, kMostVectors>(four, count, vectors + v, n, own + v, m);
      for (; v < m; ++v) byte_dots_of<Byte, 1>(four, count, vectors + v, n, own + v, m);
    });
  };
  with_type(dtype, [=](auto item) {
    if constexpr (sizeof item == 1) run(item);
  });
}

void round(double t, const double* x, std::int8_t* __restrict out, Size n) {
  for (Size i = 0; i < n; ++i) {
    out[i] = static_cast<std::int8_t>(static_cast<int>(t * x[i] + 128.5) - 128);
  }
}

void add(double t, const double* x, double* __restrict y, Size n) {
  for (Size i = 0; i < n; ++i) y[i] += t * x[i];
}

void weighted_add(double t, const double* w, const double* x, double* __restrict y, Size n) {
  for (Size i = 0; i < n; ++i) y[i] += t * w[i] * x[i];
}

void standardize(const double* x, double center, double scale, const double* w, double* out,
                 Size n) {
  Size i = 0;
  for (; i + kWidth <= n; i += kWidth) pack(out + i) = (pack(x + i) - center) * scale * pack(w + i);
  for (; i < n; ++i) out[i] = (x[i] - center) * scale * w[i];
}

double largest(const double* w, const double* x, Size n) {
  Pack tops = {};
  Size i = 0;
  for (; i + kWidth <= n; i += kWidth) {
    const Pack size = pack(x + i) > 0 ? pack(x + i) : -pack(x + i);
    const Pack counted = pack(w + i) > 0 ? size : Pack{};
    tops = counted > tops ? counted : tops;
  }
  double top = 0;
  for (Size k = 0; k < kWidth; ++k) top = tops[k] > top ? tops[k] : top;
  for (; i < n; ++i) top = w[i] > 0 && __builtin_fabs(x[i]) > top ? __builtin_fabs(x[i]) : top;
  return top;
}

Size beyond(double least, const double* x, Size n, Size* places) {
  Size count = 0;
  for (Size i = 0; i < n; ++i) {
    places[count] = i;
    count += __builtin_fabs(x[i]) >= least ? 1 : 0;
  }
  return count;
}

void rotate(double cosine, double sine, double* __restrict x, double* __restrict y, Size n) {
  for (Size i = 0; i < n; ++i) {
    const double old = x[i];
    x[i] = cosine * old + sine * y[i];
    y[i] = cosine * y[i] - sine * old;
  }
}

}  // namespace

extern const Simd kLoops;
const Simd kLoops = {MISTJAX_SIMD_NAME, load,        load_each, dots,   scaled_dots,  combine,
                     byte_dots,         round,       sum,       dot,    weighted_dot, add,
                     weighted_add,      standardize, largest,   beyond, rotate};

}  // namespace mistjax::MISTJAX_SIMD
