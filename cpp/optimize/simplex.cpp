#include "optimize/simplex.h"

#include <cmath>

namespace lmmcore {
namespace {

constexpr int kGridDivisions = 100;
// Multiply-adds, roughly, that a grid may take, and the most points of the adaptive grid's first stage.
constexpr double kGridWork = 2e10, kMostLatticePoints = 2000;

// Shares are by cone, with the residual's last.
class ShareSearch {
 public:
  ShareSearch(Engine& engine, const Space& space, int& evaluations)
      : engine_(engine), space_(space), evaluations_(evaluations), count_(count_of(space.cones)) {}

  // Each cone takes a multiple of 1 / 100 of what the earlier ones left.
  void paper_grid() {
    Vector shares(count_ + 1);
    const auto split = [&](auto&& self, int c, double left) -> void {
      if (c == count_) {
        shares[c] = left;
        offer(shares);
        return;
      }
      for (int i = 0; i < kGridDivisions; ++i) {
        shares[c] = left * i / kGridDivisions;
        self(self, c + 1, left - shares[c]);
      }
    };
    split(split, 0, 1.0);
  }

  // All points whose shares are multiples of 1 / divisions, and the centre.
  void lattice(int divisions) {
    Vector shares = Vector::Constant(count_ + 1, 1.0 / (count_ + 1));
    offer(shares);
    const auto split = [&](auto&& self, int c, int left) -> void {
      if (c == count_) {
        shares[c] = static_cast<double>(left) / divisions;
        offer(shares);
        return;
      }
      for (int i = 0; i < left; ++i) {
        shares[c] = static_cast<double>(i) / divisions;
        self(self, c + 1, left - i);
      }
    };
    split(split, 0, divisions);
  }

  // Moves each share up and down by the spacing, at the others' expense, for as long as that helps.
  void descend(double spacing) {
    for (bool has_moved = best_.size() > 0; has_moved;) {
      has_moved = false;
      for (int c = 0; c <= count_; ++c) {
        for (const double step : {spacing, -spacing}) {
          const double share = std::max(best_[c] + step, 0.0);
          if (share == best_[c] || share >= 1 || best_[c] == 1) continue;
          Vector shares = best_ * ((1 - share) / (1 - best_[c]));
          shares[c] = share;
          has_moved |= shares[count_] > 0 && offer(shares);
        }
      }
    }
  }

  Point best() const { return best_.size() > 0 ? point_at(best_) : space_.multiple_of_identity(0); }

 private:
  Point point_at(const Vector& shares) const {
    Point point = space_.multiple_of_identity(0);
    for (int c = 0; c < count_; ++c) point[c].values[0] = shares[c] / shares[count_];
    return point;
  }

  bool offer(const Vector& shares) {
    ++evaluations_;
    const double value = engine_.evaluate(space_.covariances(point_at(shares)));
    if (!(value < least_ - engine_.noise())) return false;
    least_ = value;
    best_ = shares;
    return true;
  }

  Engine& engine_;
  const Space& space_;
  int& evaluations_;
  int count_;
  Vector best_;
  double least_ = kInfinity;
};

// The lattice of d divisions has (d - 1 + count) choose count points.
int lattice_divisions(int count, double most_points) {
  int divisions = 2;
  for (double points = count + 1; divisions < kGridDivisions; ++divisions) {
    points *= static_cast<double>(divisions + count) / divisions;
    if (points > most_points) break;
  }
  return divisions;
}

}  // namespace

Point search_simplex(Engine& engine, const Space& space, const Observer& observe, int& evaluations) {
  const int count = count_of(space.cones);
  const double affordable = kGridWork / engine.work(0).iteration;
  ShareSearch search(engine, space, evaluations);
  const auto report = [&](int stage, double spacing) {
    const Point point = search.best();
    ++evaluations;
    observe({stage, engine.evaluate(space.covariances(point)), &point, kNotGiven, spacing});
  };
  if (count <= 2 && std::pow(kGridDivisions, count) <= affordable) {
    search.paper_grid();
    report(0, 1.0 / kGridDivisions);
    return search.best();
  }
  const int divisions = lattice_divisions(count, std::min(affordable, kMostLatticePoints));
  search.lattice(divisions);
  double spacing = 1.0 / divisions;
  report(0, spacing);
  for (int stage = 1; spacing > 1.0 / kGridDivisions; ++stage) {
    search.descend(spacing /= 2);
    report(stage, spacing);
  }
  return search.best();
}

}  // namespace lmmcore
