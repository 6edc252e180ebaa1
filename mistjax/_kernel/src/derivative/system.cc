#include "derivative/system.h"

#include <unordered_map>

namespace mistjax {
namespace {

Indices nonzeros(const Vec& values) {
  Indices places(values.size());
  Index count = 0;
  for (Index c = 0; c < length(values); ++c) {
    places[count] = c;
    count += values[c] != 0 ? 1 : 0;
  }
  return {places.begin(), places.begin() + count};
}

Vec gather(const Array& array, Index first, const Indices& places) {
  Vec values(places.size());
  for (Index k = 0; k < length(places); ++k) values[k] = array.at(first + places[k]);
  return values;
}

Indices groups_of(const Arguments& arguments, const Indices& coordinates) {
  const Index n_classes = arguments.setting("n_classes");
  const bool joins_classes = arguments.flag("selects_rows");
  const Array leaders = arguments.has("leader") ? arguments.array("leader") : Array();
  std::unordered_map<double, Index> first_of;
  Indices groups;
  for (const Index c : coordinates) {
    const Index j = c / n_classes;
    const double leader = leaders.size > 0 ? leaders.at(j) : real(j);
    const double label = leader * real(n_classes) + real(joins_classes ? 0 : c % n_classes);
    groups.push_back(first_of.try_emplace(label, length(groups)).first->second);
  }
  return groups;
}

}  // namespace

Indices by_feature(Indices coordinates, Index n_classes) {
  if (n_classes == 1) return coordinates;
  for (Index& c : coordinates) c /= n_classes;
  coordinates.erase(std::unique(coordinates.begin(), coordinates.end()), coordinates.end());
  return coordinates;
}

std::vector<System> read_systems(const Arguments& arguments) {
  const Index n_classes = arguments.setting("n_classes");
  std::vector<System> systems(arguments.setting("n_lams"));
  Vec whole((arguments.setting("n_features") + 1) * n_classes);
  for (Index place = 0; place < length(systems); ++place) {
    const Index first = place * length(whole);
    System system;
    arguments.array("support").read(first, length(whole), whole.data());
    // A loss that ignores a shift of η gets an intercept, which takes the mean out of its guide.
    if (!arguments.flag("is_rowwise")) whole.back() = 1;
    system.coordinates = nonzeros(whole);
    const auto on_support = [&](const char* name) {
      return gather(arguments.array(name), first, system.coordinates);
    };
    system.right = on_support("right");
    for (const double entry : system.right) system.unit = worse(system.unit, std::abs(entry));
    if (system.unit == 0) continue;
    for (double& entry : system.right) entry /= system.unit;
    system.penalty.diagonal = on_support("diagonal");
    if (arguments.has("bend")) {
      system.penalty.groups = groups_of(arguments, system.coordinates);
      system.penalty.u = on_support("direction");
      system.penalty.bend = on_support("bend");
    }
    if (arguments.has("coef")) {
      arguments.array("coef").read(first, length(whole), whole.data());
      system.features = by_feature(nonzeros(whole), n_classes);
      for (const Index j : system.features)
        system.coef.insert(system.coef.end(), &whole[j * n_classes],
                           &whole[j * n_classes] + n_classes);
    }
    systems[place] = std::move(system);
  }
  return systems;
}

}  // namespace mistjax
