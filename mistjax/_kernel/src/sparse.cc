// A sparse X, which arrives as coordinates and is sorted by column.
#include <numeric>

#include "design.h"

namespace mistjax {
namespace {

constexpr Index kTaskColumns = 64;
constexpr double kEntryCost = 4;  // an indexed entry, against a dense one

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

class Sparse : public Design {
 public:
  Sparse(const Arguments& arguments, const Workers& threads) : Design(arguments, threads) {
    constexpr Index kMost = std::numeric_limits<std::int32_t>::max();
    require(n_rows <= kMost && n_features < kMost, "a sparse X has too many rows or columns");
    read_entries(arguments);
    measure_columns(arguments);
  }

  double pass_cost(Index feature) const override {
    return kEntryCost * real(column(feature).count + 2);
  }
  double cross_cost(Index feature, Index /*n_others*/) const override {
    return pass_cost(feature) * (4 + real(length(columns_.values)) / real(n_rows));
  }

  std::vector<Column> columns(const Indices& features) override {
    std::vector<Column> found;
    found.reserve(features.size());
    for (const Index j : features) found.push_back(column(j));
    return found;
  }

  // From the pairs of entries that share a row.
  Buffer cross(const Indices& a, const Indices& b, const double* w) const override {
    if (rows_.starts.empty()) sort_by_row();
    const Index order = length(a);
    Vec overlap(order);
    double cost = 0;
    for (Index f = 0; f < order; ++f) {
      place_of_[a[f]] = f + 1;
      overlap[f] = column(a[f]).dot(w);
    }
    for (const Index j : b) cost += cross_cost(j, order);
    const double total = sum(w, n_rows);

    Buffer out(a.size() * b.size());
    workers.run(length(b), cost, [&](Index g) {
      const Column own = column(b[g]);
      Vec raw(order + 1);  // the first gathers the columns that are not asked for
      for (Index e = 0; e < own.count; ++e) {
        const Index i = own.rows[e];
        const double weighted = w[i] * own.values[e];
        for (Index k = rows_.starts[i]; k < rows_.starts[i + 1]; ++k) {
          raw[place_of_[rows_.places[k]]] += weighted * rows_.values[k];
        }
      }
      const double centered = own.dot(w) - own.center * total;
      for (Index f = 0; f < order; ++f) {
        const double product = raw[f + 1] - own.center * overlap[f] - center_[a[f]] * centered;
        out[g * order + f] = product * own.factor * factor[a[f]];
      }
    });
    for (const Index j : a) place_of_[j] = 0;
    return out;
  }

 private:
  Column column(Index j) const {
    const Index first = columns_.starts[j];
    return {columns_.places.data() + first, columns_.values.data() + first,
            columns_.starts[j + 1] - first, center_[j], factor[j]};
  }

  // Entries in the intercept's column are padding. Any other index out of range is invalid input.
  void read_entries(const Arguments& arguments) {
    const Array& values = arguments.array("X");
    const Array& row_array = arguments.array("rows");
    const Array& column_array = arguments.array("cols");
    for (const Array& indices : {row_array, column_array}) {
      require(indices.dtype == Dtype::kInt32 && indices.size == values.size, "bad sparse indices");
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
    const auto n_counted =
        std::count_if(weights.begin(), weights.end(), [](double w) { return w > 0; });
    Vec pivot(n_features);
    Vec rest(n_features);
    Vec variance(n_features);
    shift_.assign(n_features, 0);
    for (Index j = 0; j < n_features; ++j) {
      const Index count = columns_.starts[j + 1] - columns_.starts[j];
      const std::int32_t* rows = columns_.places.data() + columns_.starts[j];
      double* values = columns_.values.data() + columns_.starts[j];
      Index n_present = 0;
      double absent = 1;  // the weight of the zeros that are not stored
      for (Index e = 0; e < count; ++e) {
        if (!(weights[rows[e]] > 0)) continue;
        absent -= weights[rows[e]];
        if (++n_present == n_counted) pivot[j] = values[e];
      }
      absent = n_present < n_counted ? std::max(absent, 0.0) : 0;
      for (Index e = 0; e < count; ++e) rest[j] += weights[rows[e]] * (values[e] - pivot[j]);
      variance[j] = absent * square(rest[j]);
      for (Index e = 0; e < count; ++e) {
        variance[j] += weights[rows[e]] * square(values[e] - pivot[j] - rest[j]);
      }
      if (count == n_rows && is_centered) {  // a full column, such as a date, may lie far from 0
        shift_[j] = pivot[j] + rest[j];
        for (Index e = 0; e < count; ++e) values[e] -= shift_[j];
      }
    }
    standardize(Rounding(arguments, n_features), pivot, rest, variance);
  }

  void sort_by_row() const {
    place_of_.assign(n_features + 1, 0);
    rows_ = Lines::of(n_rows, [&](const auto& use) {
      for (Index j = 0; j < n_features; ++j) {
        const Column own = column(j);
        for (Index e = 0; e < own.count; ++e) use(own.rows[e], j, own.values[e]);
      }
    });
  }

  double cost_of(const Index* features, Index count) const {
    double cost = 0;
    for (Index f = 0; f < count; ++f) cost += pass_cost(features[f]);
    return cost;
  }

  void raw_correlate(const Index* features, Index count, const Vectors& vectors,
                     double* out) const override {
    const Index m = length(vectors);
    workers.run(pieces(count, kTaskColumns), cost_of(features, count) * real(m), [&](Index task) {
      for (Index f = task * kTaskColumns; f < std::min((task + 1) * kTaskColumns, count); ++f) {
        const Column own = column(features[f]);
        for (Index v = 0; v < m; ++v) out[f * m + v] = own.dot(vectors[v]);
      }
    });
  }

  void raw_predict(const Index* features, Index count, const double* coef,
                   const Outputs& out) const override {
    const Index m = length(out);
    workers.run(m, cost_of(features, count) * real(m), [&](Index v) {
      double* eta = out[v];
      for (Index f = 0; f < count; ++f) {
        const double t = coef[f * m + v];
        if (t == 0) continue;
        const Column own = column(features[f]);
        for (Index e = 0; e < own.count; ++e) eta[own.rows[e]] += t * own.values[e];
      }
    });
  }

  Lines columns_;
  mutable Lines rows_;        // made for the first `cross`
  mutable Indices place_of_;  // from 1, during a `cross`
};

}  // namespace

std::unique_ptr<Design> open_sparse(const Arguments& arguments, const Workers& workers) {
  return std::make_unique<Sparse>(arguments, workers);
}

}  // namespace mistjax
