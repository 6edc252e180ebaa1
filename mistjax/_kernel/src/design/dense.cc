// A dense X of any dtype and layout, read in place a few lines at a time.
#include <optional>

#include "design/copies.h"
#include "design/design.h"
#include "design/sketch.h"
#include "linalg/products.h"

namespace mistjax {
namespace {

constexpr Index kLines = Simd::kStreams;
constexpr Index kDirectRun = 2048;          // entries of each, where nothing is converted
constexpr Index kTaskLines = 128;           // the most columns in a task that runs along them
constexpr Index kTaskRows = 8192;           // rows in a task
constexpr Index kFewTasks = 8;              // enough to keep a few threads level
constexpr Index kCrossRows = 256;           // rows in each product of matrices
constexpr Index kCrossColumns = 24;         // fewer do not repay the copies that it takes
constexpr Index kCrossEntries = 4'000'000;  // in the matrices of all tasks, if there are over two
constexpr double kSketchCost = 0.25;        // of an exact scan

class Dense : public Design {
 public:
  Dense(const Arguments& arguments, const Workers& threads)
      : Design(arguments, threads),
        x_(arguments),
        copies_(x_, shift_, threads, memory, arguments.flag("is_shared")) {
    measure_columns(Rounding(arguments));
  }

  void find_at(const Array& x) override {
    if (x.size == 0) return;  // the host keeps it in place
    x.require_shape("X", {n_rows, n_features});
    require(x.dtype == x_.array.dtype, "X has changed its dtype");
    x_.array.data = x.data;
  }
  bool is_large() const override { return x_.is_large(); }

  double prepare_scans(Index count) override {
    const std::scoped_lock lock(mutex_);
    const bool is_own = Sketch::is_own_sketch(x_);
    const bool is_possible = is_own || (x_.item_size >= 4 && !x_.is_large());
    if (!sketch_ && is_possible && policy.sketch(is_own, count, x_.bytes())) make_sketch();
    return sketch_ ? kSketchCost : 1;
  }

  double cross_cost(Index /*feature*/, Index n_others) const override {
    return real(n_rows) * (2 + real(n_others) / 8);  // 8 products take as long as one read
  }

  void share() override {
    expect(indices_below(n_features));
    copies_.make_contiguous(indices_below(n_features));
    is_shared_ = true;
  }
  void expect(const Indices& features) override {
    if (!is_shared_ && policy.uses(Method::kCopies)) copies_.expect(features);
  }

  std::vector<Column> columns(const Indices& features) override {
    copies_.make_contiguous(features);
    std::vector<Column> found;
    found.reserve(features.size());
    for (const Index j : features) {
      const Line line = j < n_features ? copies_.column(j) : Line();
      const double* values = line.is_ready() ? line.read(0, n_rows, nullptr) : nullptr;
      found.push_back({nullptr, values, j < n_features ? n_rows : 0, center_[j], factor[j], line});
    }
    return found;
  }

  Buffer cross(const Indices& a, const Indices& b, const double* w) const override {
    const bool is_short = n_rows < 4 * kCrossRows && !suits_rows(a.data(), length(a));
    if (is_short || (&a != &b && length(b) <= kCrossColumns)) return cross_by_passes(a, b, w);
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
  // Part of a column or a row of X − shift: where it lies if that will do, or else in `scratch`.
  const double* column(Index j, Index first, Index count, double* scratch) const {
    return copies_.column(j).read(first, count, scratch);
  }
  const double* row(Index i, Index first, Index count, double* scratch) const {
    if (has_ready_rows_) return reinterpret_cast<const double*>(x_.address(i, first));
    simd().load_each(x_.array.dtype, x_.address(i, first), x_.column_stride, count, &shift_[first],
                     scratch);
    return scratch;
  }

  // In one pass, about the row of most weight: that is within √n deviations of the mean, and leaves
  // a constant exactly 0.
  void measure_columns(Rounding rounding) {
    const Index heaviest = std::max_element(weights.begin(), weights.end()) - weights.begin();
    shift_.resize(n_features);
    begin_pass(x_.n_slabs, [this, heaviest, rounding = std::move(rounding), rest = Vec(n_features),
                            squares = Vec(n_features)](Index s) mutable {
      const Slab slab = x_.slab(s);
      const Index count = slab.right - slab.left;
      simd().load(x_.array.dtype, x_.address(heaviest, slab.left), x_.column_stride, count, 0,
                  shift_.data() + slab.left);
      const Index width = x_.is_by_column ? kLines : kRun;
      workers.run(pieces(count, width), 2 * real(count * (slab.bottom - slab.top)),
                  [&](Index task) {
                    const Index left = slab.left + task * width;
                    add_moments({slab.top, slab.bottom, left, std::min(left + width, slab.right)},
                                &rest[left], &squares[left]);
                  });
      if (s + 1 == x_.n_slabs) take_moments(rounding, rest, squares);
    });
  }

  void add_moments(const Slab& part, double* sums, double* squares) const {
    alignas(64) double scratch[kRun];
    const Index count = part.right - part.left;
    if (!x_.is_by_column) {
      for (Index i = part.top; i < part.bottom; ++i) {
        const double* x = row(i, part.left, count, scratch);
        simd().add(weights[i], x, sums, count);
        simd().weighted_add(weights[i], x, x, squares, count);
      }
      return;
    }
    for (Index j = 0; j < count; ++j) {
      for (Index i = 0; i < n_rows; i += kRun) {
        const Index n = std::min(kRun, n_rows - i);
        const double* x = column(part.left + j, i, n, scratch);
        sums[j] += simd().dot(&weights[i], x, n);
        squares[j] += simd().weighted_dot(&weights[i], x, x, n);
      }
    }
  }

  void take_moments(const Rounding& rounding, const Vec& rest, Vec variance) {
    const Vec pivot = shift_;
    bool is_mild = true;
    for (Index j = 0; j < n_features; ++j) {
      variance[j] -= square(rest[j]);
      shift_[j] = pivot[j] + rest[j];
      is_mild = is_mild && (variance[j] <= 0 || !is_far(shift_[j], variance[j]));
    }
    if (is_mild || !is_centered) shift_.assign(n_features, 0);
    has_ready_rows_ = (is_mild || !is_centered) && x_.array.dtype == Dtype::kFloat64 &&
                      x_.column_stride == sizeof(double);
    standardize(rounding, pivot, rest, variance);
  }

  // Across the grain each entry costs a cache line, so many columns are cheaper read as whole rows.
  bool suits_rows(const Index* features, Index count) const {
    if (x_.is_by_column) return false;
    const auto is_missing = [&](Index j) { return j < n_features && !copies_.has(j); };
    return 16 * std::count_if(features, features + count, is_missing) > n_features;
  }

  Index column_run(const Index* features, Index count) const {
    const auto is_ready = [&](Index j) { return copies_.column(j).is_ready(); };
    return n_rows > kRun && std::all_of(features, features + count, is_ready) ? kDirectRun : kRun;
  }

  void begin_raw_scan(Scan& scan) override {
    const Vectors vectors = vectors_of(scan);
    const Index m = length(vectors);
    const Index count = count_without_intercept(scan.features);
    std::vector<Rounded> rounded;
    if (scan.may_estimate && sketch_) rounded = round_for(scan, vectors);
    begin_pass(x_.n_slabs, [this, &scan, vectors, m, count, rounded = std::move(rounded)](Index s) {
      const Slab slab = x_.slab(s);
      const Index* all = scan.features.data();
      const Index* first = std::lower_bound(all, all + count, slab.left);
      const Index n = std::lower_bound(first, all + count, slab.right) - first;
      double* out = scan.values.data() + (first - all) * m;
      if (rounded.empty()) return correlate_band(first, n, slab.top, slab.bottom, vectors, out);
      sketch_->correlate(first, n, rounded, out);
    });
  }

  void make_sketch() {
    sketch_.emplace(x_, shift_, center_, workers);
    for (Index j = 0; j <= n_features; ++j) {
      sketch_errors_.push_back(j < n_features ? sketch_->error(j) * factor[j] : 0);
      norms_.push_back(is_centered ? 1 : 1 + std::abs(mean[j] * factor[j]));
    }
  }

  // With v = rounded + rest, z·v differs from the estimate by the sketch's error times the rounded
  // part, and by z·rest, which the Cauchy–Schwarz inequality bounds.
  std::vector<Rounded> round_for(Scan& scan, const Vectors& vectors) {
    std::vector<Rounded> rounded;
    for (Index v = 0; v < length(vectors); ++v) {
      const Rounded& own = rounded.emplace_back(vectors[v], weights);
      scan.totals[v] = own.total;
      scan.sizes.push_back(own.size);
      scan.noises.push_back(own.noise);
    }
    scan.errors = sketch_errors_.data();
    scan.norms = norms_.data();
    return rounded;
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
    correlate_band(features, count, 0, n_rows, vectors, out);
  }

  // Adds the products over some rows.
  void correlate_band(const Index* features, Index count, Index top, Index bottom,
                      const Vectors& vectors, double* out) const {
    if (count == 0) return;
    const Index m = length(vectors);
    const Index height = bottom - top;
    const bool by_rows = suits_rows(features, count);
    const Index n_columns = by_rows ? n_features : count;
    const bool is_short = height < 2 * kTaskRows;
    const Index lines = is_short ? pieces(count, kFewTasks * kLines) * kLines : kTaskLines;
    const Index width = by_rows ? kRun : std::min(lines, kTaskLines);
    const Index n_across = pieces(n_columns, width);
    // Rows are shared out only where columns are too few, since each share has its own sums.
    const bool is_narrow = n_across < 2 * kFewTasks && (by_rows || !is_short);
    const Index n_down = is_narrow ? std::min<Index>(2 * pieces(height, kTaskRows), 64) : 1;
    const auto edge = [&](Index down) {
      return down == n_down ? bottom : top + height * down / n_down / kLines * kLines;
    };
    Vec sums(by_rows || n_down > 1 ? n_down * n_columns * m : 0);
    double* const target = sums.empty() ? out : sums.data();
    workers.run(n_across * n_down, real(n_columns * height) * (1 + real(m) / 4), [&](Index task) {
      const Index down = task / n_across;
      const Index first = task % n_across * width;
      const Index n = std::min(width, n_columns - first);
      double* part = target + (down * n_columns + first) * m;
      by_rows ? correlate_rows(first, n, edge(down), edge(down + 1), vectors, part)
              : correlate_columns(features + first, n, edge(down), edge(down + 1), vectors, part);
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
    const Index run =
        m > kLines ? kRun : column_run(features, count);  // so that they stay in cache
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
    const Index m = length(out);
    const double cost = real(count * n_rows) * (1 + real(m) / 4);
    const Index run = column_run(features, count);
    if (n_rows >= 4 * run) {
      workers.run(pieces(n_rows, run), cost, [&](Index task) {
        predict_columns(features, count, coef, task * run, std::min((task + 1) * run, n_rows), run,
                        out);
      });
      return;
    }
    // Rows are too few to share out, so each task has some columns, and sums of its own.
    const Index n_tasks = cost >= Workers::kWorthSharing && count >= 4 * kLines ? 4 : 1;
    const Index stride = pieces(n_rows, 8) * 8;
    Buffer sums((n_tasks - 1) * m * stride);
    workers.run(n_tasks, cost, [&](Index task) {
      Outputs own = out;
      for (Index v = 0; v < m && task > 0; ++v) {
        own[v] = &sums[((task - 1) * m + v) * stride];
        std::fill_n(own[v], n_rows, 0);
      }
      const Index first = count * task / n_tasks;
      predict_columns(features + first, count * (task + 1) / n_tasks - first, coef + first * m, 0,
                      n_rows, run, own);
    });
    for (Index k = 0; k < (n_tasks - 1) * m; ++k)
      simd().add(1, &sums[k * stride], out[k % m], n_rows);
  }

  void predict_columns(const Index* features, Index count, const double* coef, Index top, Index end,
                       Index run, const Outputs& out) const {
    const Index m = length(out);
    Outputs parts(m);
    for (Index i = top; i < end; i += run) {
      const Index n = std::min(run, end - i);
      for (Index v = 0; v < m; ++v) parts[v] = out[v] + i;
      in_bundles(
          0, count, [&](Index f, double* scratch) { return column(features[f], i, n, scratch); },
          [&](Simd::Lines lines, Index f, Index n_lines) {
            simd().combine(lines, n_lines, coef + f * m, parts.data(), m, n);
          });
    }
  }

  // w·z for some rows of a column.
  void fill(Index j, Index first, Index count, const double* w, double* out) const {
    if (j == n_features) {
      std::copy_n(w, count, out);
      return;
    }
    const double* x = column(j, first, count, out);
    simd().standardize(x, center_[j], factor[j], w, out, count);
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
        add_gram(length(a), n, 1, {left.data(), stride}, {out.data(), length(a)});
        continue;
      }
      for (Index f = 0; f < length(b); ++f) fill(b[f], i, n, w + i, &right[f * stride]);
      add_product(length(a), length(b), n, {left.data(), stride}, {right.data(), stride},
                  {out.data(), length(a)});
    }
    return out;
  }

  // A pass over `a` for every few of `b`, which copies none of `a`.
  Buffer cross_by_passes(const Indices& a, const Indices& b, const double* w) const {
    const bool is_symmetric = &a == &b;
    // No more than a few long columns are held as floats.
    const Index width = std::clamp(kCrossEntries / n_rows, kLines / 2, kCrossColumns);
    const Index stride = pieces(n_rows, 8) * 8 + 8;
    Buffer weighted(std::min(width, length(b)) * stride);
    Buffer out(a.size() * b.size());
    for (Index first = 0; first < length(b); first += width) {
      const Index m = std::min(width, length(b) - first);
      Vectors vectors(m);
      for (Index v = 0; v < m; ++v) {
        fill(b[first + v], 0, n_rows, w, &weighted[v * stride]);
        vectors[v] = &weighted[v * stride];
      }
      const Index top = is_symmetric ? first : 0;
      const Vec found = correlate(Indices(a.begin() + top, a.end()), vectors);
      for (Index v = 0; v < m; ++v) {
        double* column = &out[(first + v) * length(a) + top];
        for (Index f = 0; f < length(a) - top; ++f) column[f] = found[f * m + v];
      }
    }
    if (is_symmetric) mirror(out.data(), length(a));
    return out;
  }

  Matrix x_;
  Copies copies_;
  std::optional<Sketch> sketch_;
  Vec sketch_errors_;  // as in `Scan`
  Vec norms_;
  bool is_shared_ = false;       // and so its copies stay as they are
  bool has_ready_rows_ = false;  // which need no converting
};

}  // namespace

std::unique_ptr<Design> open_dense(const Arguments& arguments, const Workers& workers) {
  return std::make_unique<Dense>(arguments, workers);
}

}  // namespace mistjax
