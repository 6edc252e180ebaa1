#include "design/sketch.h"

namespace mistjax {
namespace {

// So many products of a byte and a level add up to less than 2³¹.
constexpr Index kLongestSum = 1024;
constexpr double kTopLevel = 8191;
constexpr double kTopByte = 127;
constexpr Index kPadding = 32;  // rows in the widest instruction
constexpr Index kLines = Simd::kStreams;
constexpr Index kTaskLines = 64;

Index padded(Index n) { return pieces(n, kPadding) * kPadding; }

}  // namespace

Rounded::Rounded(const double* v, const Vec& weights) : levels(padded(length(weights)), 0) {
  const Index n = length(weights);
  quantum = simd().largest(weights.data(), v, n) / kTopLevel;
  const double inverse = quantum > 0 ? 1 / quantum : 0;
  Index sum = 0;
  Index sum_of_sizes = 0;
  for (Index i = 0; i < n; ++i) {
    const double wanted = v[i] * inverse;
    const bool is_in_range = std::abs(wanted) < kTopLevel + 0.5;  // and not NaN
    const int level = is_in_range ? static_cast<int>(wanted + std::copysign(0.5, wanted)) : 0;
    const double rest = v[i] - quantum * level;
    levels[i] = static_cast<std::int16_t>(level);
    sum += level;
    sum_of_sizes += std::abs(level);
    if (rest != 0) noise += rest * (rest / weights[i]);
  }
  total = quantum * real(sum);
  size = quantum * real(sum_of_sizes);
  noise = std::sqrt(noise) + 1e-9 * size;  // which covers the rounding of the sums
}

Sketch::Sketch(const Matrix& x, const Vec& shift, const Vec& center, const Workers& workers)
    : x_(x), workers_(workers), base_(x.n_columns), step_(x.n_columns, 1), n_rows_(x.n_rows) {
  if (is_own_sketch(x)) {
    for (Index j = 0; j < x.n_columns; ++j) base_[j] = -shift[j];
    return;
  }
  n_rows_ = padded(x.n_rows);
  copy_.resize(n_rows_ * x.n_columns);
  const Vec ones(x.n_rows, 1);
  workers.run(pieces(x.n_columns, kTaskLines), 3 * real(x.array.size), [&](Index task) {
    Buffer scratch(x.n_rows);
    for (Index j = task * kTaskLines; j < std::min((task + 1) * kTaskLines, x.n_columns); ++j) {
      const double* values = x.column(j, shift[j]).read(0, x.n_rows, scratch.data());
      Buffer& centered = scratch;
      simd().standardize(values, center[j], 1, ones.data(), centered.data(), x.n_rows);
      base_[j] = center[j];
      step_[j] = std::max(simd().largest(ones.data(), centered.data(), x.n_rows) / kTopByte,
                          std::numeric_limits<double>::min());
      std::int8_t* bytes = &copy_[j * n_rows_];
      simd().round(1 / step_[j], centered.data(), bytes, x.n_rows);
      std::fill(bytes + x.n_rows, bytes + n_rows_, 0);
    }
  });
}

void Sketch::correlate(const Index* features, Index count, const std::vector<Rounded>& vectors,
                       double* out) const {
  const Index m = length(vectors);
  const Dtype dtype = copy_.empty() ? x_.array.dtype : Dtype::kInt8;
  const auto column = [&](Index j) {
    return copy_.empty() ? x_.address(0, j) : reinterpret_cast<const char*>(&copy_[j * n_rows_]);
  };
  workers_.run(pieces(count, kTaskLines), real(count * n_rows_ * (2 + m)) / 16, [&](Index task) {
    const Index first = task * kTaskLines;
    const Index end = std::min(first + kTaskLines, count);
    std::vector<const std::int16_t*> parts(m);
    const char* lines[kLines];
    // A few columns from top to bottom, so that X is read in its own order.
    for (Index f = first; f < end; f += kLines) {
      const Index n_lines = std::min(kLines, end - f);
      for (Index i = 0; i < n_rows_; i += kLongestSum) {
        for (Index v = 0; v < m; ++v) parts[v] = &vectors[v].levels[i];
        for (Index l = 0; l < n_lines; ++l) lines[l] = column(features[f + l]) + i;
        simd().byte_dots(lines, n_lines, dtype, parts.data(), m, std::min(kLongestSum, n_rows_ - i),
                         out + f * m);
      }
    }
    for_each_product(end - first, m, [&](Index f, Index v) {
      const Index j = features[first + f];
      double& product = out[(first + f) * m + v];
      product = product * vectors[v].quantum * step_[j] + base_[j] * vectors[v].total;
    });
  });
}

}  // namespace mistjax
