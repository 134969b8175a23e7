// The criterion over the whole range of one or two parameters, with the others held. An evaluation costs far
// less than a run of the optimiser, so a run is started only where the criterion dips.
#pragma once

#include "optimize/newton.h"

namespace lmmcore {

// There is a line through the point for each variance and each correlation.
class Sweep {
 public:
  // The space must outlive it.
  Sweep(const Space& space, Point point);

  // The evaluations that the lines take, and those of a grid over the two of them; infinite unless there are
  // two.
  double line_evaluations() const;
  double grid_evaluations() const;

  // The local minima, other than the point itself, the lowest first.
  std::vector<Point> line_dips(Newton& newton) const;
  std::vector<Point> grid_dips(Newton& newton) const;

 private:
  // One parameter of a cone, or the factor on its whole covariance.
  struct Axis {
    int cone;
    std::optional<Index> parameter;
    std::vector<double> values;  // ascending
    int present;                 // the point's own value, as an index
  };
  struct Dip {
    double value;
    Point point;
  };

  void add_axes(int cone, double resolution);
  void add_axis(int cone, std::optional<Index> parameter, std::vector<double> values, double present);
  void move(Point& point, const Axis& axis, int index) const;
  void add_dips(Newton& newton, const Axis& first, const Axis* second, std::vector<Dip>& dips) const;
  static std::vector<Point> lowest_first(std::vector<Dip> dips);

  const Space& space_;
  Point point_;
  std::vector<Axis> axes_;
};

}  // namespace lmmcore
