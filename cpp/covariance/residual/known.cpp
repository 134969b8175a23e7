// "known": C is given, and a row's time is its place in that matrix.
#include "covariance/residual/correlation.h"

namespace lmmcore {
namespace {

class KnownBlocks final : public GroupCorrelation {
 public:
  explicit KnownBlocks(const CorrelationSetup& setup) : known_(setup.spec.known) {
    if (!known_) throw Error("The structure 'known' needs its covariance.");
    is_linear = true;
  }

  void fill(const At&, const Group& group, const Block& block) const override {
    for (Index j = 0; j < group.size; ++j) {
      for (Index i = j; i < group.size; ++i)
        block(i, j) = (*known_)(static_cast<int>(group.times[j]), static_cast<int>(group.times[i]));
    }
  }

  Matrix within(const At&) const override { return Matrix::Ones(1, 1); }

 private:
  std::shared_ptr<const SparseRows> known_;
};

}  // namespace

CorrelationPointer known_residuals(const CorrelationSetup& setup) {
  return std::make_unique<KnownBlocks>(setup);
}

}  // namespace lmmcore
