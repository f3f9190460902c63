// Finds the Bloom filters that contain a hash without probing each of them.
//
// The filters of one size lie in a dense array. Each complete run of 8 has a mask, the OR of its filters; each complete
// run of 8 masks has one in turn, and so on. A probe skips everything below a mask that lacks the hash. Masks take less
// than a seventh of the memory of the filters, and fewer than 8 filters need none.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <stdexcept>

#include "core/key_set.hpp"
#include "core/meter.hpp"

namespace cachematic::core {

// Visitors must not modify the tree.
template <class T>
class BloomTree {
 public:
  // The filter's bytes must stay in place until the value is removed. A value has one filter.
  void add(KeySet filter, T* value) {
    if (filter.exact()) throw std::invalid_argument("an exact key set is not a Bloom filter");
    if (small_.holds(value) || large_.holds(value)) throw std::invalid_argument("the value already has a Bloom filter");
    (filter.bytes().size() == kSmallFilterBytes ? small_ : large_).add(filter, value);
  }

  // Does nothing if the value is absent. Does not read the value's filter.
  void remove(T* value) {
    small_.remove(value);
    large_.remove(value);
  }

  // Calls f(T*) for exactly the values whose filter contains the hash.
  template <class F>
  void visit(std::uint32_t hash, F&& f) const {
    small_.visit(hash, f);
    large_.visit(hash, f);
  }

  template <class F>
  void visit_all(F&& f) const {
    small_.visit_all(f);
    large_.visit_all(f);
  }

  bool empty() const { return small_.empty() && large_.empty(); }

 private:
  // Nodes are named by (height, index). Height 0 is the members; node i of height h covers nodes 8i to 8i + 7 below it.
  class SizeClass {
   public:
    bool empty() const { return members_.empty(); }
    bool holds(T* value) const { return positions_.contains(value); }

    void add(KeySet filter, T* value) {
      members_.push_back({filter, value});
      positions_.emplace(value, members_.size() - 1);
      for (std::size_t height = 1; width(height - 1) / kFanout > width(height); ++height) {
        if (masks_.size() < height) masks_.emplace_back();
        masks_[height - 1].push_back({Vector<char>(filter.bytes().size())});
        rebuild(height, width(height) - 1);
      }
    }

    // The last member fills the hole. The masks above keep the bits of the one that left, which costs only needless
    // probes, until half of what they cover has been replaced.
    void remove(T* value) {
      const auto position = positions_.find(value);
      if (position == positions_.end()) return;
      const std::size_t hole = position->second;
      positions_.erase(position);
      members_[hole] = members_.back();
      members_.pop_back();
      trim();
      if (hole == members_.size()) return;
      positions_[members_[hole].value] = hole;
      for (std::size_t height = 1; hole / span(height) < width(height); ++height) {
        Mask& mask = masks_[height - 1][hole / span(height)];
        if (++mask.replaced < span(height) / 2) {
          members_[hole].filter.merge_into(mask.bytes.data());
        } else {
          rebuild(height, hole / span(height));
        }
      }
    }

    template <class F>
    void visit(std::uint32_t hash, F& f) const {
      for (std::size_t height = 0; height <= masks_.size(); ++height) {
        for (std::size_t i = width(height + 1) * kFanout; i < width(height); ++i) descend(height, i, hash, f);
      }
    }

    template <class F>
    void visit_all(F& f) const {
      for (const Member& member : members_) f(member.value);
    }

   private:
    static constexpr std::size_t kFanoutBits = 3;
    static constexpr std::size_t kFanout = std::size_t{1} << kFanoutBits;

    struct Member {
      KeySet filter;
      T* value;
    };

    struct Mask {
      Vector<char> bytes;
      std::size_t replaced = 0;
    };

    // How many members a node covers.
    static std::size_t span(std::size_t height) { return std::size_t{1} << (kFanoutBits * height); }

    std::size_t width(std::size_t height) const {
      if (height == 0) return members_.size();
      return height <= masks_.size() ? masks_[height - 1].size() : 0;
    }

    KeySet node(std::size_t height, std::size_t i) const {
      if (height == 0) return members_[i].filter;
      const Vector<char>& bytes = masks_[height - 1][i].bytes;
      return KeySet({bytes.data(), bytes.size()});
    }

    void rebuild(std::size_t height, std::size_t i) {
      Mask& mask = masks_[height - 1][i];
      std::fill(mask.bytes.begin(), mask.bytes.end(), 0);
      mask.replaced = 0;
      for (std::size_t j = 0; j < kFanout; ++j) node(height - 1, i * kFanout + j).merge_into(mask.bytes.data());
    }

    // Frees the masks whose run is no longer complete.
    void trim() {
      for (std::size_t height = 1; width(height) > width(height - 1) / kFanout; ++height) masks_[height - 1].pop_back();
      if (members_.empty()) *this = SizeClass();
    }

    template <class F>
    void descend(std::size_t height, std::size_t i, std::uint32_t hash, F& f) const {
      if (!node(height, i).contains(hash)) return;
      if (height == 0) {
        f(members_[i].value);
        return;
      }
      for (std::size_t j = 0; j < kFanout; ++j) descend(height - 1, i * kFanout + j, hash, f);
    }

    Vector<Member> members_;
    Map<T*, std::size_t> positions_;
    Vector<Vector<Mask>> masks_;  // By height, from 1.
  };

  SizeClass small_;
  SizeClass large_;
};

}  // namespace cachematic::core
