// The inner loops. simd.cc is compiled once for each instruction set, and one is chosen at load.
#pragma once

#include <cstddef>

#include "support/dtype.h"

namespace mistjax {

struct Simd {
  using Size = std::ptrdiff_t;
  using Lines = const double* const*;

  static constexpr Size kStreams = 8;  // lines read at once; as many as the processor prefetches

  const char* name;
  // out[i] = the entry `i * stride` bytes after `data`, less `shift` or `shifts[i]`.
  void (*load)(Dtype, const char* data, Size stride, Size n, double shift, double* out);
  void (*load_each)(Dtype, const char* data, Size stride, Size n, const double* shifts,
                    double* out);
  // out[l * n_vectors + v] += lines[l] · vectors[v]
  void (*dots)(Lines lines, Size n_lines, Lines vectors, Size n_vectors, Size n, double* out);
  // out[l * stride + v] += scale lines[l] · vectors[v]
  void (*scaled_dots)(Lines lines, Size n_lines, Lines vectors, Size n_vectors, Size n,
                      double scale, double* out, Size stride);
  // out[v] += Σ coef[l * n_out + v] lines[l]
  void (*combine)(Lines lines, Size n_lines, const double* coef, double* const* out, Size n_out,
                  Size n);
  // As `dots`, in integers. Each sum must stay below 2³¹.
  void (*byte_dots)(const char* const* lines, Size n_lines, Dtype,
                    const std::int16_t* const* vectors, Size n_vectors, Size n, double* out);
  void (*round)(double t, const double* x, std::int8_t* out, Size n);  // t x, which must fit
  double (*sum)(const double* x, Size n);
  double (*dot)(const double* x, const double* y, Size n);
  double (*weighted_dot)(const double* w, const double* x, const double* y, Size n);
  void (*add)(double t, const double* x, double* y, Size n);  // y += t x
  void (*weighted_add)(double t, const double* w, const double* x, double* y, Size n);
  // out = (x − center)·scale·w, which may be in place.
  void (*standardize)(const double* x, double center, double scale, const double* w, double* out,
                      Size n);
  double (*largest)(const double* w, const double* x, Size n);  // |x|, where w > 0
  // Writes the places where |x| ≥ least, and returns how many they are.
  Size (*beyond)(double least, const double* x, Size n, Size* places);
  void (*rotate)(double cosine, double sine, double* x, double* y, Size n);
};

const Simd& simd();

template <class Vector>
double dot(const Vector& a, const Vector& b) {
  return simd().dot(a.data(), b.data(), static_cast<Simd::Size>(a.size()));
}

// Takes the widest set that the processor has, or a narrower one if `wanted` names it.
void choose_simd(const char* wanted);

}  // namespace mistjax
