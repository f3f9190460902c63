// Finds the intervals that hold a point: the index for ranges and prefixes.
//
// A B+-tree sorted by low endpoint. Each slot of an inner node holds the least low and the greatest high below it, and
// each node also ranks its slots by high. A stab therefore spends, in each node on its path, one binary search over
// the lows, one comparison for each slot that it follows, and one to stop. Comparisons are the cost that counts,
// since each is a call into a PostgreSQL operator class.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

#include "core/meter.hpp"

namespace cachematic::core {

// Closed at both ends. An absent endpoint is unbounded. With low > high it holds no point.
struct Interval {
  std::optional<std::uintptr_t> low, high;

  // Compares the words, not what they stand for.
  bool operator==(const Interval&) const = default;
};

// Order gives `int bounds(a, b) const` for two endpoints and `int point(p, b) const` for a probe and an endpoint, both
// negative, zero or positive. If either throws during insert() or erase(), the tree is fit only to be destroyed.
//
// Endpoints may point into their value: once erase() returns, no copy of that interval's endpoints is used again, and
// the destructor compares nothing. Visitors must not modify the tree.
template <class T, class Order>
class IntervalTree {
 public:
  explicit IntervalTree(Order order) : order_(std::move(order)) {}

  // Does nothing if the value already holds an equal interval.
  void insert(const Interval& interval, T* value) {
    if (!root_) root_ = std::make_unique<Node>(true);
    NodePtr sibling = insert_below(*root_, interval, value);
    if (!sibling) return;
    auto top = std::make_unique<Node>(false);
    adopt(*top, 0, std::move(root_));
    adopt(*top, 1, std::move(sibling));
    root_ = std::move(top);
  }

  // Does nothing if the value holds no equal interval.
  void erase(const Interval& interval, T* value) {
    if (!root_) return;
    erase_below(*root_, interval, value);
    if (root_->count == 0) {
      root_.reset();
    } else if (!root_->leaf && root_->count == 1) {
      root_->count = 0;
      root_.reset(&root_->child(0));
    }
  }

  // Calls f(T*) for each interval that holds the point.
  template <class Point, class F>
  void stab(const Point& point, F&& f) const {
    if (root_) stab_below(*root_, point, false, f);
  }

  // Calls f(T*) for each interval.
  template <class F>
  void visit_all(F&& f) const {
    if (root_) visit_below(*root_, f);
  }

  std::size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

 private:
  static constexpr int kSlots = 32;  // A node splits as soon as it is full.
  static constexpr int kMinSlots = kSlots / 4;
  static constexpr std::size_t kCacheLine = 64;
  static constexpr std::uint8_t kHasLow = 1;
  static constexpr std::uint8_t kHasHigh = 2;
  using Endpoint = std::optional<std::uintptr_t>;

  // Slots are sorted by (low, value's address, high). An item is a value in a leaf, and an owned child elsewhere.
  struct Node : Metered {
    explicit Node(bool is_leaf) : leaf(is_leaf) {}
    Node(const Node&) = delete;
    Node& operator=(const Node&) = delete;
    ~Node() {
      for (int i = 0; !leaf && i < count; ++i) delete &child(i);
    }

    Endpoint low(int i) const { return (present[i] & kHasLow) != 0 ? Endpoint(lows[i]) : std::nullopt; }
    Endpoint high(int i) const { return (present[i] & kHasHigh) != 0 ? Endpoint(highs[i]) : std::nullopt; }
    Interval interval(int i) const { return {low(i), high(i)}; }
    Interval hull() const { return {low(0), high(by_high[0])}; }
    Node& child(int i) const { return *static_cast<Node*>(items[i]); }
    T* value(int i) const { return static_cast<T*>(items[i]); }

    void set(int i, const Interval& interval, void* item) {
      present[i] = (interval.low ? kHasLow : 0) | (interval.high ? kHasHigh : 0);
      lows[i] = interval.low.value_or(0);
      highs[i] = interval.high.value_or(0);
      items[i] = item;
    }

    void copy(int to, const Node& source, int from) {
      present[to] = source.present[from];
      lows[to] = source.lows[from];
      highs[to] = source.highs[from];
      items[to] = source.items[from];
    }

    void open(int i, int rank) {
      for (int j = count; j > i; --j) copy(j, *this, j - 1);
      for (int r = 0; r < count; ++r) by_high[r] += by_high[r] >= i ? 1 : 0;
      std::copy_backward(by_high.begin() + rank, by_high.begin() + count, by_high.begin() + count + 1);
      by_high[rank] = static_cast<std::uint8_t>(i);
      ++count;
    }

    // Gives up the slot's item without deleting it.
    void close(int i) {
      unrank(i);
      --count;
      for (int j = i; j < count; ++j) copy(j, *this, j + 1);
      for (int r = 0; r < count; ++r) by_high[r] -= by_high[r] > i ? 1 : 0;
    }

    // Moves the slot to the last rank.
    void unrank(int i) {
      const auto end = by_high.begin() + count;
      const auto rank = std::find(by_high.begin(), end, i);
      std::rotate(rank, rank + 1, end);
    }

    bool leaf;
    int count = 0;
    std::array<std::uint8_t, kSlots> present{};
    std::array<std::uint8_t, kSlots> by_high{};  // Slot numbers, greatest high first.
    std::array<std::uintptr_t, kSlots> lows{};
    std::array<std::uintptr_t, kSlots> highs{};
    std::array<void*, kSlots> items{};
  };
  using NodePtr = std::unique_ptr<Node>;

  // The length of the prefix of [0, count) for which the test holds.
  template <class Test>
  static int prefix(int count, Test holds) {
    int begin = 0;
    while (begin < count) {
      const int middle = (begin + count) / 2;
      if (holds(middle)) {
        begin = middle + 1;
      } else {
        count = middle;
      }
    }
    return begin;
  }

  // `unbounded` is the side on which an absent endpoint lies: -1 for lows, 1 for highs.
  int compare(const Endpoint& a, const Endpoint& b, int unbounded) const {
    if (a && b) return order_.bounds(*a, *b);
    return (a ? 0 : unbounded) - (b ? 0 : unbounded);
  }

  // Compares with the first interval at or below a slot.
  int compare(const Interval& interval, T* value, const Node& node, int i) const {
    if (const int lows = compare(interval.low, node.low(i), -1); lows != 0) return lows;
    const Node* leaf = &node;
    for (; !leaf->leaf; i = 0) leaf = &leaf->child(i);
    if (value != leaf->value(i)) return std::less<T*>()(value, leaf->value(i)) ? -1 : 1;
    return compare(interval.high, leaf->high(i), 1);
  }

  struct Place {
    int after;   // How many slots start at or before the interval.
    bool found;  // The last of them starts with it.
  };

  Place locate(const Node& node, const Interval& interval, T* value) const {
    bool found = false;
    const int after = prefix(node.count, [&](int i) {
      const int side = compare(interval, value, node, i);
      found = found || side == 0;
      return side >= 0;
    });
    return {after, found};
  }

  int rank_among(const Node& node, int ranks, const Endpoint& high) const {
    return prefix(ranks, [&](int r) { return compare(node.high(node.by_high[r]), high, 1) > 0; });
  }

  // Compares before it modifies, so that each child has exactly one owner when a comparison throws.
  void put(Node& node, int i, const Interval& interval, void* item) const {
    node.open(i, rank_among(node, node.count, interval.high));
    node.set(i, interval, item);
  }

  void adopt(Node& parent, int i, NodePtr child) const {
    put(parent, i, child->hull(), child.get());
    static_cast<void>(child.release());
  }

  void transfer(Node& source, int from, Node& target, int to) const {
    put(target, to, source.interval(from), source.items[from]);
    source.close(from);
  }

  // Copies a child's hull into its slot. An equal endpoint is replaced too: the old one may be about to be freed.
  void refresh(Node& parent, int i) const {
    const Interval hull = parent.child(i).hull();
    if (hull.high != parent.high(i)) {
      parent.unrank(i);
      const int rank = rank_among(parent, parent.count - 1, hull.high);
      const auto end = parent.by_high.begin() + parent.count;
      std::rotate(parent.by_high.begin() + rank, end - 1, end);
    }
    parent.set(i, hull, parent.items[i]);
  }

  static NodePtr split(Node& node, int keep) {
    auto right = std::make_unique<Node>(node.leaf);
    for (int i = keep; i < kSlots; ++i) right->copy(i - keep, node, i);
    node.count = 0;
    for (const std::uint8_t i : std::array(node.by_high)) {
      if (i < keep) {
        node.by_high[node.count++] = i;
      } else {
        right->by_high[right->count++] = static_cast<std::uint8_t>(i - keep);
      }
    }
    return right;
  }

  // Returns the node's new right sibling if it had to split.
  NodePtr insert_below(Node& node, const Interval& interval, T* value) {
    auto [after, found] = locate(node, interval, value);
    if (found) return nullptr;
    if (node.leaf) {
      put(node, after, interval, const_cast<std::remove_const_t<T>*>(value));
      ++size_;
    } else {
      after = std::max(after, 1);
      NodePtr sibling = insert_below(node.child(after - 1), interval, value);
      refresh(node, after - 1);
      if (sibling) adopt(node, after, std::move(sibling));
    }
    if (node.count < kSlots) return nullptr;
    // Rising ids and times are the usual case, and would leave every node half empty.
    return split(node, after == kSlots - 1 ? kSlots - kMinSlots : kSlots / 2);
  }

  void erase_below(Node& node, const Interval& interval, T* value) {
    const auto [after, found] = locate(node, interval, value);
    if (node.leaf) {
      if (!found) return;
      node.close(after - 1);
      --size_;
    } else if (after > 0) {
      erase_below(node.child(after - 1), interval, value);
      refresh(node, after - 1);
      if (node.child(after - 1).count < kMinSlots) rebalance(node, std::max(after - 2, 0));
    }
  }

  // One of the children i and i + 1 is a slot short.
  void rebalance(Node& parent, int i) const {
    Node& left = parent.child(i);
    Node& right = parent.child(i + 1);
    if (left.count + right.count <= kSlots - kMinSlots) {
      while (right.count > 0) transfer(right, 0, left, left.count);
      parent.close(i + 1);
      delete &right;
    } else {
      if (left.count < right.count) {
        transfer(right, 0, left, left.count);
      } else {
        transfer(left, left.count - 1, right, 0);
      }
      refresh(parent, i + 1);
    }
    refresh(parent, i);
  }

  // `past_lows`: the point is known to be at or after every low in this node.
  template <class Point, class F>
  void stab_below(const Node& node, const Point& point, bool past_lows, F& f) const {
    // In a large tree the node is cold: let its cache misses overlap.
    for (std::size_t offset = 0; offset < sizeof(Node); offset += kCacheLine) {
      __builtin_prefetch(reinterpret_cast<const char*>(&node) + offset);
    }
    const int begun = past_lows ? node.count : prefix(node.count, [&](int i) {
      return (node.present[i] & kHasLow) == 0 || order_.point(point, node.lows[i]) >= 0;
    });
    for (int r = 0, left = begun; left > 0; ++r) {
      const int i = node.by_high[r];
      if (i >= begun) continue;
      if ((node.present[i] & kHasHigh) != 0 && order_.point(point, node.highs[i]) > 0) return;
      --left;
      if (node.leaf) {
        f(node.value(i));
      } else {
        stab_below(node.child(i), point, past_lows || i + 1 < begun, f);
      }
    }
  }

  template <class F>
  static void visit_below(const Node& node, F& f) {
    for (int i = 0; i < node.count; ++i) {
      if (node.leaf) {
        f(node.value(i));
      } else {
        visit_below(node.child(i), f);
      }
    }
  }

  Order order_;
  NodePtr root_;
  std::size_t size_ = 0;
};

}  // namespace cachematic::core
