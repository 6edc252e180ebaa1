// A sparse X, which arrives as coordinates. It is sorted by column, and for a Hessian by row.
#include <numeric>

#include "design/design.h"
#include "linalg/simd.h"

namespace mistjax {
namespace {

constexpr Index kTasks = 32;      // so many that a few long columns leave the threads level
constexpr double kEntryCost = 4;  // an indexed entry, against a dense one
// Threads share a prediction by bands of rows, if the columns are long.
constexpr Index kBands = 4;
constexpr Index kLongColumn = 64;  // entries
// Where its zeros have less of the weight, a column is measured row by row, so that nothing
// cancels.
constexpr double kNearlyFull = 0.1;

// Compressed columns, or rows.
struct Lines {
  Indices starts;
  std::vector<std::int32_t> places;
  Buffer values;

  // `for_each(use)` calls use(line, place, value) for every entry.
  template <class ForEach>
  static Lines of(Index n_lines, const ForEach& for_each) {
    Lines lines;
    lines.starts.assign(n_lines + 1, 0);
    for_each([&](Index line, Index, double) { ++lines.starts[line + 1]; });
    std::partial_sum(lines.starts.begin(), lines.starts.end(), lines.starts.begin());
    lines.places.resize(lines.starts.back());
    lines.values.resize(lines.starts.back());
    Indices next = lines.starts;
    for_each([&](Index line, Index place, double value) {
      lines.places[next[line]] = static_cast<std::int32_t>(place);
      lines.values[next[line]++] = value;
    });
    return lines;
  }
};

double indicator_dot(const Column& column, const double* v) {
  double even = 0;
  double odd = 0;
  Index e = 0;
  for (; e + 2 <= column.count; e += 2) {
    even += v[column.rows[e]];
    odd += v[column.rows[e + 1]];
  }
  return column.values[0] * (even + odd + (e < column.count ? v[column.rows[e]] : 0));
}

class Sparse : public Design {
 public:
  Sparse(const Arguments& arguments, const Workers& threads) : Design(arguments, threads) {
    constexpr Index kMost = std::numeric_limits<std::int32_t>::max();
    require(n_rows <= kMost && n_features < kMost, "a sparse X has too many rows or columns");
    read_entries(arguments);
    measure_columns(arguments);
    cost_per_row_ = 4 + real(length(columns_.values)) / real(n_rows);
  }

  bool is_sparse() const override { return true; }
  double cross_cost(Index feature, Index /*n_others*/) const override {
    return pass_cost(feature) * cost_per_row_;
  }

  std::vector<Column> columns(const Indices& features) override {
    std::vector<Column> found;
    found.reserve(features.size());
    for (const Index j : features) found.push_back(column(j));
    return found;
  }

  // From the pairs of entries that share a row.
  Buffer cross(const Indices& a, const Indices& b, const double* w) const override {
    sort_by_row();
    const Index order = length(a);
    Vec overlaps(order);  // Σ w x
    raw_correlate(a.data(), count_without_intercept(a), {w}, overlaps.data());
    Vec centers(order);
    Vec factors(order);
    List<std::int32_t> place_of(n_features + 1);  // from 1
    for (Index f = 0; f < order; ++f) {
      place_of[a[f]] = static_cast<std::int32_t>(f + 1);
      centers[f] = center_[a[f]];
      factors[f] = factor[a[f]];
    }
    double cost = 0;
    for (const Index j : b) cost += cross_cost(j, order) + real(order);
    const double total = simd().sum(w, n_rows);

    Buffer out(a.size() * b.size());
    const bool is_symmetric = &a == &b;
    const Index n_tasks = std::min(length(b), kTasks);
    workers.run(n_tasks, cost, [&](Index task) {
      Vec raw(order + 1);  // the first gathers the columns that are not asked for
      for (Index g = task; g < length(b); g += n_tasks) {
        const Index top = is_symmetric ? g : 0;
        std::fill(raw.begin() + top, raw.end(), 0);
        const double overlap = add_pairs(b[g], w, is_symmetric, place_of.data(), raw);
        const double center = center_[b[g]];
        const double centered = overlap - center * total;
        const double own = factor[b[g]];
        double* entries = &out[g * order];
        for (Index f = top; f < order; ++f)
          entries[f] =
              (raw[f + 1] - center * overlaps[f] - centers[f] * centered) * own * factors[f];
      }
    });
    if (is_symmetric) mirror(out.data(), order);
    return out;
  }

 private:
  Column entries_of(Index j, double center = 0, double scale = 1) const {
    const Index first = columns_.starts[j];
    return {columns_.places.data() + first, columns_.values.data() + first,
            columns_.starts[j + 1] - first, center, scale};
  }
  Column column(Index j) const { return entries_of(j, center_[j], factor[j]); }

  // Adds column j's products with all others, or the later ones, at their places. Returns Σ w x.
  double add_pairs(Index j, const double* w, bool skips_earlier, const std::int32_t* place_of,
                   Vec& raw) const {
    double overlap = 0;
    for (Index e = columns_.starts[j]; e < columns_.starts[j + 1]; ++e) {
      const Index i = columns_.places[e];
      const double weighted = w[i] * columns_.values[e];
      for (Index k = rows_.starts[i] + (skips_earlier ? ranks_[e] : 0); k < rows_.starts[i + 1];
           ++k)
        raw[place_of[rows_.places[k]]] += weighted * rows_.values[k];
      overlap += weighted;
    }
    return overlap;
  }

  // Entries in the intercept's column are padding. Any other index out of range is invalid input.
  void read_entries(const Arguments& arguments) {
    const Array values = arguments.array("values");
    const Array row_array = arguments.array("rows");
    const Array column_array = arguments.array("cols");
    for (const Array& indices : {row_array, column_array}) {
      require(indices.dtype == Dtype::kInt32, "sparse indices must have 32 bits");
    }
    const auto* rows = static_cast<const std::int32_t*>(row_array.data);
    const auto* cols = static_cast<const std::int32_t*>(column_array.data);
    columns_ = Lines::of(n_features + 1, [&](const auto& use) {
      with_type(values.dtype, [&](auto item) {
        const auto* x = static_cast<const decltype(item)*>(values.data);
        for (Index e = 0; e < values.size; ++e) {
          if (rows[e] >= 0 && rows[e] < n_rows && cols[e] >= 0 && cols[e] < n_features) {
            use(cols[e], rows[e], static_cast<double>(x[e]));
          } else if (cols[e] != n_features) {
            is_valid = false;
          }
        }
      });
    });
  }

  void measure_columns(const Arguments& arguments) {
    Vec pivot(n_features);
    Vec rest(n_features);
    Vec variance(n_features);
    shift_.assign(n_features, 0);
    const Index heaviest = std::max_element(weights.begin(), weights.end()) - weights.begin();
    for (Index j = 0; j < n_features; ++j) {
      const Column own = entries_of(j);
      is_valid = is_valid && std::is_sorted(own.rows, own.rows + own.count);
      double absent = 1;  // the weight of the zeros that are not stored
      for (Index e = 0; e < own.count; ++e) absent -= weights[own.rows[e]];
      const auto sum_over_rows = [&](const auto& term) {
        double sum = 0;
        if (absent < kNearlyFull) {
          for_each_counted_row(own, [&](Index i, double x) { sum += weights[i] * term(x); });
          return sum;
        }
        for (Index e = 0; e < own.count; ++e) sum += weights[own.rows[e]] * term(own.values[e]);
        return sum + absent * term(0);
      };
      // About one of its own entries, a constant is exactly 0.
      const auto* typical = std::lower_bound(own.rows, own.rows + own.count, heaviest);
      if (absent < kNearlyFull && typical != own.rows + own.count)
        pivot[j] = own.values[typical - own.rows];
      rest[j] = sum_over_rows([&](double x) { return x - pivot[j]; });
      variance[j] = sum_over_rows([&](double x) { return square(x - pivot[j] - rest[j]); });
      if (is_centered && is_far(pivot[j] + rest[j], variance[j])) shift_[j] = pivot[j] + rest[j];
    }
    if (is_valid) shift_columns();
    standardize(Rounding(arguments), pivot, rest, variance);

    pass_costs_.assign(n_features + 1, 2 * kEntryCost);
    is_indicator_.resize(n_features);
    for (Index j = 0; j < n_features; ++j) {
      const Column own = column(j);
      pass_costs_[j] += kEntryCost * real(own.count);
      const double* values = own.values;
      is_indicator_[j] =
          own.count > 0 && std::equal(values + 1, values + own.count, values) ? 1 : 0;
    }
  }

  // Calls use(row, value) for each row that has weight, stored or not. A NaN in any other counts
  // too.
  template <class Use>
  void for_each_counted_row(const Column& own, const Use& use) const {
    for (Index i = 0, e = 0; i < n_rows; ++i) {
      double value = 0;
      for (; e < own.count && own.rows[e] == i; ++e) value += own.values[e];
      if (weights[i] > 0 || !std::isfinite(value)) use(i, value);
    }
  }

  // A column that lies far from 0, such as a date, is stored in nearly all rows that have weight.
  // It is stored anew in just those, less its mean.
  void shift_columns() {
    if (std::all_of(shift_.begin(), shift_.end(), [](double shift) { return shift == 0; })) return;
    columns_ = Lines::of(n_features + 1, [&](const auto& use) {
      for (Index j = 0; j < n_features; ++j) {
        const Column own = entries_of(j);
        if (shift_[j] != 0) {
          for_each_counted_row(own, [&](Index i, double x) { use(j, i, x - shift_[j]); });
        } else {
          for (Index e = 0; e < own.count; ++e) use(j, own.rows[e], own.values[e]);
        }
      }
    });
  }

  void sort_by_row() const {
    const std::scoped_lock lock(mutex_);
    if (!rows_.starts.empty()) return;
    rows_ = Lines::of(n_rows, [&](const auto& use) {
      for (Index j = 0; j < n_features; ++j) {
        const Column own = column(j);
        for (Index e = 0; e < own.count; ++e) use(own.rows[e], j, own.values[e]);
      }
    });
    std::vector<std::int32_t> n_seen(n_rows);
    ranks_.reserve(columns_.places.size());
    for (const std::int32_t i : columns_.places) ranks_.push_back(n_seen[i]++);
  }

  double cost_of(const Index* features, Index count) const {
    double cost = 0;
    for (Index f = 0; f < count; ++f) cost += pass_cost(features[f]);
    return cost;
  }

  void raw_correlate(const Index* features, Index count, const Vectors& vectors,
                     double* out) const override {
    const Index m = length(vectors);
    const Index width = pieces(std::max<Index>(count, 1), kTasks);
    workers.run(pieces(count, width), cost_of(features, count) * real(m), [&](Index task) {
      const Index first = task * width;
      for_each_product(std::min(width, count - first), m, [&](Index f, Index v) {
        const Index j = features[first + f];
        const Column own = column(j);
        const bool is_sum = own.count >= kLongColumn && is_indicator_[j] != 0;
        out[(first + f) * m + v] = is_sum ? indicator_dot(own, vectors[v]) : own.dot(vectors[v]);
      });
    });
  }

  void raw_predict(const Index* features, Index count, const double* coef,
                   const Outputs& out) const override {
    const Index m = length(out);
    const double cost = cost_of(features, count);
    const bool is_cut = m == 1 && cost >= kEntryCost * kLongColumn * real(count);
    const Index n_bands = is_cut ? kBands : 1;
    workers.run(m * n_bands, cost * real(m), [&](Index task) {
      const Index band = task / m;
      const Index v = task % m;
      double* eta = out[v];
      for (Index f = 0; f < count; ++f) {
        const double t = coef[f * m + v];
        if (t == 0) continue;
        const Column own = column(features[f]);
        const auto edge = [&](Index b) {
          if (b == 0 || b == n_bands) return b == 0 ? 0 : own.count;
          return std::lower_bound(own.rows, own.rows + own.count, n_rows * b / n_bands) - own.rows;
        };
        const Index end = edge(band + 1);
        if (is_cut && is_indicator_[features[f]] != 0) {
          const double effect = t * own.values[0];
          for (Index e = edge(band); e < end; ++e) eta[own.rows[e]] += effect;
        } else {
          for (Index e = edge(band); e < end; ++e) eta[own.rows[e]] += t * own.values[e];
        }
      }
    });
  }

  Lines columns_;
  std::vector<char> is_indicator_;  // a column of one value, whose rows alone are read
  double cost_per_row_ = 0;         // of `cross`, in passes
  // Made when they are first needed:
  mutable Lines rows_;
  mutable std::vector<std::int32_t> ranks_;  // of each entry of `columns_` within its row
};

}  // namespace

std::unique_ptr<Design> open_sparse(const Arguments& arguments, const Workers& workers) {
  return std::make_unique<Sparse>(arguments, workers);
}

}  // namespace mistjax
