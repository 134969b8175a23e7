#include "design/coding.h"

#include <cstring>
#include <numeric>
#include <utility>

#include "design/copying.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

uint64_t mix(uint64_t value) {
  value = (value ^ (value >> 32)) * 0x9E3779B97F4A7C15u;
  return value ^ (value >> 29);
}

// Codes rows in order of appearance and returns each level's first row. Equal rows have equal keys.
// Rows with equal keys are compared by same(row, code), and keep(row) is told of each new level.
template <class Key, class Same, class Keep>
std::vector<int64_t> code_by_key(const Context& context, Index num_rows, int32_t* codes, Key key_of,
                                 Same same, Keep keep) {
  struct Slot {
    uint64_t key;
    int32_t code;
  };
  constexpr Index kBatch = 64;
  constexpr Slot kEmpty{0, -1};
  Buffer<Slot> table(1024, kEmpty);
  const auto home = [&](uint64_t key) { return static_cast<Index>(mix(mix(key)) & (table.size() - 1)); };
  std::vector<int64_t> first_rows;
  for (Index first = 0; first < num_rows; first += kBatch) {
    if (first % kPieceRows == 0) context.poll();
    if (2 * (count_of(first_rows) + kBatch) > table.size()) {
      const Buffer<Slot> old = std::exchange(table, Buffer<Slot>(2 * table.size(), kEmpty));
      for (Index i = 0; i < old.size(); ++i) {
        if (old[i].code < 0) continue;
        Index at = home(old[i].key);
        while (table[at].code >= 0) at = (at + 1) & (table.size() - 1);
        table[at] = old[i];
      }
    }
    // The table outgrows the cache, so a batch's slots are asked for before they are needed.
    const Index count = std::min(kBatch, num_rows - first);
    uint64_t keys[kBatch];
    Index homes[kBatch];
    for (Index i = 0; i < count; ++i) prefetch(&table[homes[i] = home(keys[i] = key_of(first + i))]);
    for (Index i = 0; i < count; ++i) {
      Index at = homes[i];
      while (table[at].code >= 0 && !(table[at].key == keys[i] && same(first + i, table[at].code))) {
        at = (at + 1) & (table.size() - 1);
      }
      if (table[at].code < 0) {
        table[at] = {keys[i], count_of(first_rows)};
        keep(first + i);
        first_rows.push_back(first + i);
      }
      codes[first + i] = table[at].code;
    }
  }
  return first_rows;
}

std::vector<int64_t> code_scattered(const Context& context, Index num_rows, const int64_t* labels,
                                    int32_t* codes) {
  const std::vector<int64_t> first_rows = code_by_key(
      context, num_rows, codes, [&](Index row) { return static_cast<uint64_t>(labels[row]); },
      [](Index, Index) { return true; }, [](Index) {});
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
  // The first `size` bytes, at most 8, as a number.
  const auto word_at = [&](int64_t start, int64_t size) {
    static constexpr unsigned char kMask[16] = {255, 255, 255, 255, 255, 255, 255, 255};
    uint64_t word = 0, mask;
    std::memcpy(&mask, kMask + 8 - size, 8);
    if (start + 8 <= offsets[num_rows]) {
      std::memcpy(&word, bytes + start, 8);
    } else if (size > 0) {
      std::memcpy(&word, bytes + start, size);
    }
    return word & mask;
  };
  // A string of up to 7 bytes is its own key, with its length in the last byte. Others have 255 there.
  const auto key_of = [&](Index row) {
    const int64_t size = offsets[row + 1] - offsets[row];
    uint64_t key = word_at(offsets[row], std::min<int64_t>(size, 8));
    for (int64_t done = 8; done < size; done += 8)
      key = mix(key) + word_at(offsets[row] + done, std::min<int64_t>(size - done, 8));
    const unsigned char last[8] = {0, 0, 0, 0, 0, 0, 0, static_cast<unsigned char>(size < 8 ? size : 255)};
    uint64_t tag;
    std::memcpy(&tag, last, 8);
    return (size < 8 ? key : mix(key)) | tag;
  };
  // The levels' first 16 bytes and lengths are kept together, as their rows are scattered over the column.
  struct Head {
    uint64_t first, rest;
    int64_t size, start;
  };
  const auto head_of = [&](Index row) {
    const int64_t start = offsets[row], size = offsets[row + 1] - start;
    return Head{word_at(start, 8), word_at(start + 8, std::min<int64_t>(size - 8, 8)), size, start};
  };
  std::vector<Head> heads;
  const auto is_short = [&](Index row) { return offsets[row + 1] - offsets[row] < 8; };
  const auto same = [&](Index row, int32_t code) {
    if (is_short(row)) return true;
    const Head own = head_of(row), &level = heads[code];
    return own.first == level.first && own.rest == level.rest && own.size == level.size &&
           (own.size <= 16 || std::memcmp(bytes + own.start, bytes + level.start, own.size) == 0);
  };
  return code_by_key(context, num_rows, codes, key_of, same,
                     [&](Index row) { heads.push_back(is_short(row) ? Head{} : head_of(row)); });
}

}  // namespace lmmcore
