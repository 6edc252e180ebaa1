// A dense X of any dtype and layout, read in place a few lines at a time.
#include "blas.h"
#include "design.h"
#include "simd.h"

namespace mistjax {
namespace {

constexpr Index kLines = 8;         // read together: as many streams as the processor prefetches
constexpr Index kRun = 512;         // entries of each, so that converted lines stay in L1
constexpr Index kDirectRun = 2048;  // where nothing is converted
constexpr Index kTaskLines = 128;   // columns in a task that runs along them
constexpr Index kTaskRows = 8192;   // rows in a task
constexpr Index kCrossRows = 256;   // rows in each of BLAS's products
constexpr Index kCrossEntries = 4'000'000;  // in the matrices of all tasks, if there are over two
constexpr double kMildMean = 4;      // standard deviations; a larger mean is removed on reading
constexpr double kLeastKept = 1e7;   // entries of copied columns that any X may have,
constexpr double kKeptShare = 0.25;  // or else this share of its own bytes
constexpr double kCachedKept = 1e6;  // the same, where a copy gains only alignment

class Dense : public Design {
 public:
  Dense(const Arguments& arguments, const Workers& threads)
      : Design(arguments, threads),
        x_(arguments.array("X")),
        row_stride_(arguments.setting("row_stride") * x_.item_size()),
        column_stride_(arguments.setting("column_stride") * x_.item_size()),
        is_by_column_(n_features == 1 || std::abs(row_stride_) <= std::abs(column_stride_)),
        kept_(n_features) {
    require(x_.size / n_rows >= n_features, "X is smaller than its shape");
    measure_columns(arguments);
  }

  void find_at(const Array& x) override {
    if (x.size == x_.size) x_.data = x.data;
  }

  double pass_cost(Index /*feature*/) const override { return real(n_rows); }
  double cross_cost(Index /*feature*/, Index n_others) const override {
    return real(n_rows) * (2 + real(n_others) / 8);  // BLAS multiplies 8 while one is read
  }

  void expect(const Indices& features) override {
    const double own = real(x_.size) * real(x_.item_size()) / sizeof(double);
    const double most =
        is_direct_ && is_by_column_ ? kCachedKept : std::max(kLeastKept, kKeptShare * own);
    if (real(length(features) + n_kept_) * real(n_rows) > most) drop_all_but(features);
    if (real(length(features)) * real(n_rows) <= most) keep(features);
  }

  std::vector<Column> columns(const Indices& features) override {
    if (!is_direct_ || !is_by_column_) keep(features);
    std::vector<Column> found;
    found.reserve(features.size());
    for (const Index j : features) {
      const bool is_real = j < n_features;
      found.push_back({nullptr, is_real ? column(j, 0, n_rows, nullptr) : nullptr,
                       is_real ? n_rows : 0, center_[j], factor[j]});
    }
    return found;
  }

  Buffer cross(const Indices& a, const Indices& b, const double* w) const override {
    if (&a != &b && length(b) <= kLines) return cross_with_few(a, b, w);
    const Index size = length(a) * length(b);
    // Each task needs a matrix of its own, so a large one has few.
    Index n_tasks = 8;
    while (n_tasks > 1 &&
           (n_tasks * 2 * kCrossRows > n_rows || (n_tasks > 2 && n_tasks * size > kCrossEntries))) {
      n_tasks /= 2;
    }
    std::vector<Buffer> parts(n_tasks);
    workers.run(n_tasks, real(length(b)) * cross_cost(0, length(a)), [&](Index task) {
      parts[task] = cross_of_rows(a, b, w, n_rows * task / n_tasks, n_rows * (task + 1) / n_tasks);
    });
    for (Index task = 1; task < n_tasks; ++task)
      simd().add(1, parts[task].data(), parts[0].data(), size);
    if (&a == &b) mirror(parts[0].data(), length(a));
    return std::move(parts[0]);
  }

 private:
  const char* address(Index i, Index j) const {
    return static_cast<const char*>(x_.data) + i * row_stride_ + j * column_stride_;
  }

  // Part of a column or a row of X − shift: where it lies if that will do, or else in `scratch`.
  const double* column(Index j, Index first, Index count, double* scratch) const {
    if (!kept_[j].empty()) return kept_[j].data() + first;
    if (is_direct_ && is_by_column_) return reinterpret_cast<const double*>(address(first, j));
    simd().load(x_.dtype, address(first, j), row_stride_, count, shift_[j], scratch);
    return scratch;
  }
  const double* row(Index i, Index first, Index count, double* scratch) const {
    if (is_direct_) return reinterpret_cast<const double*>(address(i, first));
    simd().load_each(x_.dtype, address(i, first), column_stride_, count, &shift_[first], scratch);
    return scratch;
  }

  // In one pass, about the row of most weight: that is within √n deviations of the mean, and leaves
  // a constant exactly 0.
  void measure_columns(const Arguments& arguments) {
    const Index heaviest = std::max_element(weights.begin(), weights.end()) - weights.begin();
    shift_.resize(n_features);
    simd().load(x_.dtype, address(heaviest, 0), column_stride_, n_features, 0, shift_.data());
    Vec rest(n_features);
    Vec variance(n_features);
    const Index width = is_by_column_ ? kLines : kRun;
    workers.run(pieces(n_features, width), 2 * real(x_.size), [&](Index task) {
      const Index first = task * width;
      add_moments(first, std::min(width, n_features - first), &rest[first], &variance[first]);
    });

    const Vec pivot = shift_;
    bool is_mild = true;
    for (Index j = 0; j < n_features; ++j) {
      variance[j] -= square(rest[j]);
      shift_[j] = pivot[j] + rest[j];
      is_mild = is_mild && (variance[j] <= 0 || square(shift_[j] / kMildMean) <= variance[j]);
    }
    if (is_mild || !is_centered) shift_.assign(n_features, 0);
    is_direct_ = (is_mild || !is_centered) && x_.dtype == Dtype::kFloat64 &&
                 (is_by_column_ ? row_stride_ : column_stride_) == sizeof(double);
    standardize(arguments, pivot, rest, variance);
  }

  void add_moments(Index first, Index count, double* sums, double* squares) const {
    alignas(64) double scratch[kRun];
    if (!is_by_column_) {
      for (Index i = 0; i < n_rows; ++i) {
        const double* x = row(i, first, count, scratch);
        simd().add(weights[i], x, sums, count);
        simd().weighted_add(weights[i], x, x, squares, count);
      }
      return;
    }
    for (Index j = 0; j < count; ++j) {
      for (Index i = 0; i < n_rows; i += kRun) {
        const Index n = std::min(kRun, n_rows - i);
        const double* x = column(first + j, i, n, scratch);
        sums[j] += simd().dot(&weights[i], x, n);
        squares[j] += simd().weighted_dot(&weights[i], x, x, n);
      }
    }
  }

  void keep(const Indices& features) {
    Indices missing;
    for (const Index j : features) {
      if (j == n_features || !kept_[j].empty()) continue;
      kept_[j].resize(n_rows);
      missing.push_back(j);
    }
    n_kept_ += length(missing);
    // A band of rows at a time, which stays in cache while neighbouring columns are taken from it.
    const Index band = is_by_column_ ? kTaskRows : kTaskLines;
    workers.run(pieces(n_rows, band), 4 * real(length(missing) * n_rows), [&](Index task) {
      const Index first = task * band;
      for (const Index j : missing) {
        simd().load(x_.dtype, address(first, j), row_stride_, std::min(band, n_rows - first),
                    shift_[j], kept_[j].data() + first);
      }
    });
  }

  void drop_all_but(const Indices& features) {
    for (Index j = 0; j < n_features; ++j) {
      if (kept_[j].empty() || std::binary_search(features.begin(), features.end(), j)) continue;
      kept_[j] = Buffer();
      --n_kept_;
    }
  }

  // Across the grain each entry costs a cache line, so many columns are cheaper read as whole rows.
  bool suits_rows(const Index* features, Index count) const {
    if (is_by_column_) return false;
    const auto is_missing = [&](Index j) { return kept_[j].empty(); };
    return 16 * std::count_if(features, features + count, is_missing) > n_features;
  }

  Index column_run(const Index* features, Index count) const {
    const auto is_kept = [&](Index j) { return !kept_[j].empty(); };
    const bool is_ready =
        (is_direct_ && is_by_column_) || std::all_of(features, features + count, is_kept);
    return is_ready ? kDirectRun : kRun;
  }

  // Calls use(lines, which is the first, how many) for all lines from `first` to `last`.
  template <class Read, class Use>
  static void in_bundles(Index first, Index last, const Read& read, const Use& use) {
    alignas(64) double scratch[kLines][kRun];
    const double* lines[kLines];
    for (Index l = first; l < last; l += kLines) {
      const Index n_lines = std::min(kLines, last - l);
      for (Index k = 0; k < n_lines; ++k) lines[k] = read(l + k, scratch[k]);
      use(lines, l, n_lines);
    }
  }

  void raw_correlate(const Index* features, Index count, const Vectors& vectors,
                     double* out) const override {
    const Index m = length(vectors);
    const bool by_rows = suits_rows(features, count);
    const Index n_columns = by_rows ? n_features : count;
    const Index width = by_rows ? kRun : kTaskLines;
    const Index n_across = pieces(n_columns, width);
    // Rows are shared out only where columns are too few, since each share has its own sums.
    const Index n_down = n_across >= 16 ? 1 : std::min<Index>(pieces(n_rows, kTaskRows), 64);
    Vec sums(by_rows || n_down > 1 ? n_down * n_columns * m : 0);
    double* const target = sums.empty() ? out : sums.data();
    workers.run(n_across * n_down, real(n_columns * n_rows) * (1 + real(m) / 4), [&](Index task) {
      const Index down = task / n_across;
      const Index first = task % n_across * width;
      const Index n = std::min(width, n_columns - first);
      const Index top = n_rows * down / n_down / kLines * kLines;
      const Index end =
          down + 1 == n_down ? n_rows : n_rows * (down + 1) / n_down / kLines * kLines;
      double* part = target + (down * n_columns + first) * m;
      by_rows ? correlate_rows(first, n, top, end, vectors, part)
              : correlate_columns(features + first, n, top, end, vectors, part);
    });
    for (Index down = 0; down < n_down && !sums.empty(); ++down) {
      for (Index f = 0; f < count; ++f) {
        const double* part = &sums[(down * n_columns + (by_rows ? features[f] : f)) * m];
        for (Index v = 0; v < m; ++v) out[f * m + v] += part[v];
      }
    }
  }

  void correlate_columns(const Index* features, Index count, Index top, Index end,
                         const Vectors& vectors, double* out) const {
    const Index m = length(vectors);
    const Index run = column_run(features, count);
    Vectors parts(m);
    for (Index i = top; i < end; i += run) {
      const Index n = std::min(run, end - i);
      for (Index v = 0; v < m; ++v) parts[v] = vectors[v] + i;
      in_bundles(
          0, count, [&](Index f, double* scratch) { return column(features[f], i, n, scratch); },
          [&](Simd::Lines lines, Index f, Index n_lines) {
            simd().dots(lines, n_lines, parts.data(), m, n, out + f * m);
          });
    }
  }

  void correlate_rows(Index first, Index count, Index top, Index end, const Vectors& vectors,
                      double* out) const {
    const Index m = length(vectors);
    const Index stride = kRun + 8;  // a power of 2 would put all sums in the same sets of the cache
    Buffer sums(m * stride, 0.0);
    Outputs targets(m);
    for (Index v = 0; v < m; ++v) targets[v] = &sums[v * stride];
    Vec coef(kLines * m);
    in_bundles(
        top, end, [&](Index i, double* scratch) { return row(i, first, count, scratch); },
        [&](Simd::Lines lines, Index i, Index n_lines) {
          for (Index l = 0; l < n_lines; ++l) {
            for (Index v = 0; v < m; ++v) coef[l * m + v] = vectors[v][i + l];
          }
          simd().combine(lines, n_lines, coef.data(), targets.data(), m, count);
        });
    for (Index j = 0; j < count; ++j) {
      for (Index v = 0; v < m; ++v) out[j * m + v] = targets[v][j];
    }
  }

  void raw_predict(const Index* features, Index count, const double* coef,
                   const Outputs& out) const override {
    if (suits_rows(features, count)) return predict_rows(features, count, coef, out);
    const Index m = length(out);
    const Index run = n_rows < 2 * kDirectRun ? kRun : column_run(features, count);
    workers.run(pieces(n_rows, run), real(count * n_rows) * (1 + real(m) / 4), [&](Index task) {
      const Index i = task * run;
      const Index n = std::min(run, n_rows - i);
      Outputs parts(m);
      for (Index v = 0; v < m; ++v) parts[v] = out[v] + i;
      in_bundles(
          0, count, [&](Index f, double* scratch) { return column(features[f], i, n, scratch); },
          [&](Simd::Lines lines, Index f, Index n_lines) {
            simd().combine(lines, n_lines, coef + f * m, parts.data(), m, n);
          });
    });
  }

  void predict_rows(const Index* features, Index count, const double* coef,
                    const Outputs& out) const {
    const Index m = length(out);
    Buffer all(m * n_features, 0.0);
    for (Index f = 0; f < count; ++f) {
      for (Index v = 0; v < m; ++v) all[v * n_features + features[f]] = coef[f * m + v];
    }
    workers.run(pieces(n_rows, kTaskLines), real(x_.size), [&](Index task) {
      const Index top = task * kTaskLines;
      const Index end = std::min(top + kTaskLines, n_rows);
      Vec sums(kTaskLines * m);
      Vectors parts(m);
      for (Index j = 0; j < n_features; j += kRun) {
        const Index n = std::min(kRun, n_features - j);
        for (Index v = 0; v < m; ++v) parts[v] = &all[v * n_features + j];
        in_bundles(
            top, end, [&](Index i, double* scratch) { return row(i, j, n, scratch); },
            [&](Simd::Lines lines, Index i, Index n_lines) {
              simd().dots(lines, n_lines, parts.data(), m, n, &sums[(i - top) * m]);
            });
      }
      for (Index i = top; i < end; ++i) {
        for (Index v = 0; v < m; ++v) out[v][i] += sums[(i - top) * m + v];
      }
    });
  }

  // w·z for some rows of a column.
  void fill(Index j, Index first, Index count, const double* w, double* out) const {
    if (j == n_features) {
      std::copy_n(w, count, out);
      return;
    }
    const double* x = column(j, first, count, out);
    const double center = center_[j];
    const double scale = factor[j];
    for (Index i = 0; i < count; ++i) out[i] = (x[i] - center) * scale * w[i];
  }

  // Only the lower triangle, if `a` is `b`.
  Buffer cross_of_rows(const Indices& a, const Indices& b, const double* w, Index top,
                       Index end) const {
    const bool is_symmetric = &a == &b;
    const Index stride = std::min(kCrossRows, end - top) + 8;
    Buffer out(a.size() * b.size(), 0.0);
    Buffer left(a.size() * stride);
    Buffer right(is_symmetric ? 0 : b.size() * stride);
    Vec of_left(stride, 1);
    for (Index i = top; i < end; i += kCrossRows) {
      workers.stop_if_cancelled();
      const Index n = std::min(kCrossRows, end - i);
      for (Index k = 0; k < n && is_symmetric; ++k) of_left[k] = std::sqrt(w[i + k]);
      for (Index f = 0; f < length(a); ++f) fill(a[f], i, n, of_left.data(), &left[f * stride]);
      if (is_symmetric) {
        blas::add_gram(length(a), n, 1, {left.data(), stride}, {out.data(), length(a)});
        continue;
      }
      for (Index f = 0; f < length(b); ++f) fill(b[f], i, n, w + i, &right[f * stride]);
      blas::add_product(length(a), length(b), n, {left.data(), stride}, {right.data(), stride},
                        {out.data(), length(a)});
    }
    return out;
  }

  // One pass over `a`, which copies none of it.
  Buffer cross_with_few(const Indices& a, const Indices& b, const double* w) const {
    const Index m = length(b);
    const Index stride = pieces(n_rows, 8) * 8;
    Buffer weighted(m * stride);
    Vectors vectors(m);
    for (Index v = 0; v < m; ++v) {
      fill(b[v], 0, n_rows, w, &weighted[v * stride]);
      vectors[v] = &weighted[v * stride];
    }
    Indices rising = a;
    std::sort(rising.begin(), rising.end());
    const Vec found = correlate(rising, vectors);
    Buffer out(a.size() * m);
    for (Index f = 0; f < length(a); ++f) {
      const Index place = std::lower_bound(rising.begin(), rising.end(), a[f]) - rising.begin();
      for (Index v = 0; v < m; ++v) out[v * length(a) + f] = found[place * m + v];
    }
    return out;
  }

  static void mirror(double* matrix, Index order) {
    for (Index first = 0; first < order; first += kLines) {
      for (Index i = first; i < order; ++i) {
        for (Index j = first; j < std::min(first + kLines, i); ++j) {
          matrix[i * order + j] = matrix[j * order + i];
        }
      }
    }
  }

  Array x_;
  Index row_stride_;  // in bytes
  Index column_stride_;
  bool is_by_column_;
  bool is_direct_ = false;    // whether its lines need no converting
  std::vector<Buffer> kept_;  // copies of the columns in use
  Index n_kept_ = 0;
};

}  // namespace

std::unique_ptr<Design> open_dense(const Arguments& arguments, const Workers& workers) {
  return std::make_unique<Dense>(arguments, workers);
}

}  // namespace mistjax
