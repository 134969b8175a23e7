#include "design/coding.h"

#include <bit>
#include <cstring>
#include <numeric>
#include <span>
#include <utility>

#include "design/copying.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

uint64_t mix(uint64_t value) {
  value = (value ^ (value >> 32)) * 0x9E3779B97F4A7C15u;
  return value ^ (value >> 29);
}

// Integers are their own keys, and need no copy.
struct IntegerLabels {
  const int64_t* labels;

  uint64_t key(Index row) const { return static_cast<uint64_t>(labels[row]); }
  uint32_t keep(Index) { return 0; }
  bool has_copies() const { return false; }
  const void* copy(uint32_t) const { return nullptr; }
  bool same(Index, uint32_t) const { return true; }
};

// A string of up to 7 bytes is its own key, with its length in the last byte. Others have 255 there, and each
// level keeps a copy: the copies lie together, while the levels' first rows are scattered over the column.
class TextLabels {
 public:
  TextLabels(Index num_rows, const int64_t* offsets, const char* bytes)
      : offsets_(offsets), bytes_(bytes), num_bytes_(offsets[num_rows]) {}

  uint64_t key(Index row) const {
    constexpr int kLastByte = std::endian::native == std::endian::little ? 56 : 0;
    const int64_t size = size_of(row);
    uint64_t key = word(row, 0);
    if (size < 8) return key | static_cast<uint64_t>(size) << kLastByte;
    for (int64_t done = 8; done < size; done += 8) key = mix(key) + word(row, done);
    return mix(key) | uint64_t{255} << kLastByte;
  }
  // Returns the place of the copy, which is the length and then the bytes.
  uint32_t keep(Index row) {
    if (size_of(row) < 8) return 0;
    const auto place = static_cast<uint32_t>(copies_.size());
    if (place != copies_.size()) throw Error("A column's distinct labels take more than 32 GB.");
    copies_.push_back(size_of(row));
    for (int64_t done = 0; done < size_of(row); done += 8) copies_.push_back(word(row, done));
    return place;
  }
  bool has_copies() const { return !copies_.empty(); }
  const uint64_t* copy(uint32_t place) const { return copies_.data() + place; }
  // For a row that has the key of that copy.
  bool same(Index row, uint32_t place) const {
    const int64_t size = size_of(row);
    if (size < 8) return true;
    const uint64_t* kept = copy(place);
    return *kept == static_cast<uint64_t>(size) && std::memcmp(kept + 1, bytes_ + offsets_[row], size) == 0;
  }

 private:
  int64_t size_of(Index row) const { return offsets_[row + 1] - offsets_[row]; }
  // The next 8 bytes of a row after `done`, padded with zeros.
  uint64_t word(Index row, int64_t done) const {
    static constexpr unsigned char kMask[16] = {255, 255, 255, 255, 255, 255, 255, 255};
    const int64_t start = offsets_[row] + done, size = std::min<int64_t>(size_of(row) - done, 8);
    if (start + 8 <= num_bytes_) {
      uint64_t word, mask;
      std::memcpy(&mask, kMask + 8 - size, 8);
      std::memcpy(&word, bytes_ + start, 8);
      return word & mask;
    }
    uint64_t last = 0;
    if (size > 0) std::memcpy(&last, bytes_ + start, size);
    return last;
  }

  const int64_t* offsets_;
  const char* bytes_;
  int64_t num_bytes_;
  std::vector<uint64_t> copies_;
};

// A hash table that numbers labels in order of appearance. Equal labels have equal keys.
template <class Labels>
class LabelTable {
 public:
  static constexpr Index kBatch = 64;

  explicit LabelTable(Labels labels) : labels_(std::move(labels)) {}

  // Codes up to a batch of rows. A label that has not been added gets -1.
  void look_up(Index first, Index count, int32_t* codes) const {
    visit_slots(
        count, [&](Index i) { return first + i; },
        [&](Index row, uint64_t, Index at) { codes[row] = slots_[at].code; });
  }

  // Codes up to a batch of rows, and adds their labels.
  void add(std::span<const Index> rows, int32_t* codes) {
    if (2 * (count_of(first_rows) + kBatch) > slots_.size()) grow();
    visit_slots(
        std::ssize(rows), [&](Index i) { return rows[i]; },
        [&](Index row, uint64_t key, Index at) {
          if (slots_[at].code < 0) {
            slots_[at] = {key, count_of(first_rows), labels_.keep(row)};
            first_rows.push_back(row);
          }
          codes[row] = slots_[at].code;
        });
  }

  std::vector<int64_t> first_rows;  // by code

 private:
  struct Slot {
    uint64_t key;
    int32_t code;
    uint32_t copy;
  };
  static constexpr Slot kEmpty{0, -1, 0};

  Index home(uint64_t key) const { return static_cast<Index>(mix(mix(key)) & (slots_.size() - 1)); }
  Index after(Index at) const { return (at + 1) & (slots_.size() - 1); }

  // Calls visit(row, key, place) with each row's slot, or the empty one where it belongs. The table outgrows
  // the cache, so the slots, and then their copies, are asked for before they are needed.
  template <class RowOf, class Visit>
  void visit_slots(Index count, RowOf row_of, Visit visit) const {
    uint64_t keys[kBatch];
    Index homes[kBatch];
    for (Index i = 0; i < count; ++i) prefetch(&slots_[homes[i] = home(keys[i] = labels_.key(row_of(i)))]);
    for (Index i = 0; i < count && labels_.has_copies(); ++i) prefetch(labels_.copy(slots_[homes[i]].copy));
    for (Index i = 0; i < count; ++i) {
      Index at = homes[i];
      while (slots_[at].code >= 0 && !(slots_[at].key == keys[i] && labels_.same(row_of(i), slots_[at].copy)))
        at = after(at);
      visit(row_of(i), keys[i], at);
    }
  }

  void grow() {
    const Buffer<Slot> old = std::exchange(slots_, Buffer<Slot>(2 * slots_.size(), kEmpty));
    for (Index i = 0; i < old.size(); ++i) {
      if (old[i].code < 0) continue;
      Index at = home(old[i].key);
      while (slots_[at].code >= 0) at = after(at);
      slots_[at] = old[i];
    }
  }

  Labels labels_;
  Buffer<Slot> slots_{1024, kEmpty};
};

// Codes rows in order of appearance and returns each level's first row. Only one thread can add labels. So
// once most rows repeat those of earlier stretches, all threads look a stretch up first.
template <class Labels>
std::vector<int64_t> code_by_key(const Context& context, Index num_rows, int32_t* codes, Labels labels) {
  constexpr Index kBatch = LabelTable<Labels>::kBatch, kStretch = 1 << 17;
  constexpr double kWorkPerRow = 50;
  LabelTable<Labels> table(std::move(labels));
  bool are_most_known = false;
  for (Index first = 0; first < num_rows; first += kStretch) {
    context.poll();
    const Index end = std::min(first + kStretch, num_rows);
    const int32_t num_known = count_of(table.first_rows);
    if (are_most_known) {
      for_each_item(context, (end - first + kBatch - 1) / kBatch, kWorkPerRow * (end - first),
                    [&](Index batch, int) {
                      const Index row = first + batch * kBatch;
                      table.look_up(row, std::min(kBatch, end - row), codes);
                    });
    }
    for (Index row = first; row < end;) {
      Index rows[kBatch];
      std::size_t count = 0;
      for (; row < end && count < kBatch; ++row) {
        rows[count] = row;
        count += !are_most_known || codes[row] < 0;
      }
      table.add({rows, count}, codes);
    }
    const auto is_known = [&](int32_t code) { return code < num_known; };
    are_most_known =
        context.threads > 1 && 2 * std::count_if(codes + first, codes + end, is_known) > kStretch;
  }
  return std::move(table.first_rows);
}

std::vector<int64_t> code_scattered(const Context& context, Index num_rows, const int64_t* labels,
                                    int32_t* codes) {
  const std::vector<int64_t> first_rows = code_by_key(context, num_rows, codes, IntegerLabels{labels});
  std::vector<std::pair<int64_t, int32_t>> sorted;
  for (const int64_t row : first_rows) sorted.emplace_back(labels[row], count_of(sorted));
  std::sort(sorted.begin(), sorted.end());
  std::vector<int64_t> levels;
  std::vector<int32_t> place(sorted.size());
  for (const auto& [label, code] : sorted) {
    place[code] = count_of(levels);
    levels.push_back(label);
  }
  for (Index row = 0; row < num_rows; ++row) codes[row] = place[codes[row]];
  return levels;
}

// Calls body(piece, first row, end row).
template <class Body>
void for_each_piece(const Context& context, Index num_rows, Body body) {
  for_each_item(context, (num_rows + kPieceRows - 1) / kPieceRows, 4.0 * static_cast<double>(num_rows),
                [&](Index piece, int) {
                  body(piece, piece * kPieceRows, std::min(num_rows, (piece + 1) * kPieceRows));
                });
}

}  // namespace

std::vector<int64_t> code_integers(const Context& context, Index num_rows, const int64_t* labels,
                                   int32_t* codes) {
  if (num_rows == 0) return {};
  // The codes hold the labels' low bits for now, which is enough if the range is small.
  std::vector<std::pair<int64_t, int64_t>> ranges((num_rows + kPieceRows - 1) / kPieceRows);
  for_each_piece(context, num_rows, [&](Index piece, Index first, Index end) {
    int64_t low = labels[first], high = low;
    for (Index row = first; row < end; ++row) {
      const int64_t label = labels[row];
      low = std::min(low, label);
      high = std::max(high, label);
      codes[row] = static_cast<int32_t>(label);
    }
    ranges[piece] = {low, high};
  });
  auto [low, high] = ranges[0];
  for (const auto& range : ranges) low = std::min(low, range.first), high = std::max(high, range.second);
  const uint64_t spread = static_cast<uint64_t>(high) - static_cast<uint64_t>(low);
  if (spread > static_cast<uint64_t>(std::min<Index>(2 * num_rows + 1024, 1 << 30))) {
    return code_scattered(context, num_rows, labels, codes);
  }

  std::vector<int32_t> place(spread + 1, 0);
  const auto offset_of = [shift = static_cast<uint32_t>(low)](int32_t bits) {
    return static_cast<uint32_t>(bits) - shift;
  };
  for (Index row = 0; row < num_rows; ++row) place[offset_of(codes[row])] = 1;
  std::vector<int64_t> levels;
  levels.reserve(std::accumulate(place.begin(), place.end(), 0));
  for (uint64_t offset = 0; offset <= spread; ++offset) {
    if (std::exchange(place[offset], count_of(levels))) levels.push_back(low + static_cast<int64_t>(offset));
  }
  if (low == 0 && levels.size() == place.size()) return levels;
  for_each_piece(context, num_rows, [&](Index, Index first, Index end) {
    for (Index row = first; row < end; ++row) codes[row] = place[offset_of(codes[row])];
  });
  return levels;
}

std::vector<int64_t> code_strings(const Context& context, Index num_rows, const int64_t* offsets,
                                  const char* bytes, int32_t* codes) {
  return code_by_key(context, num_rows, codes, TextLabels(num_rows, offsets, bytes));
}

}  // namespace lmmcore
