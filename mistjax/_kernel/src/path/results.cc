// What a finished path hands back.
#include "path/path.h"

namespace mistjax {

Indices Path::used_features() const {
  std::vector<char> is_used(problem_.design.n_features + 1);
  for (const Solution& solution : solutions_) {
    for (const Index c : solution.coordinates) is_used[c / problem_.n_classes] = 1;
    for (const Index c : solution.runaways) is_used[c / problem_.n_classes] = 1;
  }
  Indices used;
  for (Index j = 0; j < problem_.design.n_features; ++j) {
    if (is_used[j] != 0) used.push_back(j);
  }
  return used;
}

void Path::write_results(const Arguments& results) const {
  require(phase_ == Phase::kDone, "the path is not done");
  const Index n_classes = problem_.n_classes;
  const Indices used = results.has("features") ? used_features() : Indices();
  const Index n_reported = results.has("features") ? length(used) : problem_.design.n_features;
  require(results.setting("n_reported") == n_reported, "coef has the wrong number of features");
  Indices column_of;
  if (results.has("features")) {
    column_of.resize(problem_.design.n_features + 1);
    for (Index k = 0; k < length(used); ++k) {
      results.array("features").set(k, real(used[k]));
      column_of[used[k]] = k;
    }
    column_of.back() = length(used);
  }
  const auto entry = [&](Index place, Index c) {
    const Index own = column_of.empty() ? c : column_of[c / n_classes] * n_classes + c % n_classes;
    return place * (n_reported + 1) * n_classes + own;
  };
  const Array coef = results.array("coef");
  const Array runaway = results.has("runaway") ? results.array("runaway") : Array();
  const Array null_coef = results.has("null_coef") ? results.array("null_coef") : Array();
  for (const Array& out : {coef, runaway, null_coef}) out.clear();
  for (Index place = 0; place < length(solutions_); ++place) {
    const Solution& solution = solutions_[place];
    for (Index k = 0; k < length(solution.values); ++k)
      coef.set(entry(place, solution.coordinates[k]), solution.values[k]);
    for (const Index c : solution.runaways) {
      if (runaway.size > 0) runaway.set(entry(place, c), 1);
    }
    results.array("loss").set(place, solution.loss);
    results.array("objective").set(place, solution.objective);
    results.array("kkt").set(place, solution.kkt);
    results.array("n_iter").set(place, real(solution.n_iter));
    results.array("status").set(place, static_cast<double>(solution.status));
  }

  for (Index k = 0; k < length(null_.values) && null_coef.size > 0; ++k)
    null_coef.set(null_.coordinates[k], null_.values[k]);
  results.array("lams").write(0, length(lams_), lams_.data());
  results.array("null_loss").set(0, problem_.stopping.null_loss);
  results.array("perfect_loss").set(0, problem_.stopping.perfect_loss);
  results.array("curvature").set(0, calibration_.grid_curvature());
  results.array("lam_max").set(0, calibration_.lam_max());
}

}  // namespace mistjax
