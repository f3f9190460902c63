#include "redis/backlog.hpp"

#include <algorithm>

namespace cachematic::redis {
namespace {

constexpr std::size_t kBatchOrders = 2000;
constexpr std::size_t kBatchBytes = std::size_t{512} << 10;
constexpr std::size_t kMaxMarks = 64;

}  // namespace

Ticket Backlog::add(Order::Kind kind, std::string_view key, std::string_view value) {
  const Ticket ticket = kind == Order::Kind::kCheck ? issued_ : issued_ + 1;
  if (kind == Order::Kind::kDrop && flush_due_ && orders_.empty()) return covered_ = issued_ = ticket;
  orders_.push_back({kind, ticket, std::string(key), std::string(value)});
  issued_ = ticket;
  bytes_ += orders_.back().bytes();
  if (bytes_ > kMaxBytes) lose();
  return ticket;
}

Ticket Backlog::flush() {
  ++issued_;
  cover_all();
  return issued_;
}

void Backlog::lose() {
  ++generation_;
  cover_all();
}

void Backlog::cover_all() {
  orders_.clear();
  missing_.clear();
  bytes_ = 0;
  covered_ = issued_;
  flush_due_ = true;
}

Ticket Backlog::begin_flush() {
  flush_due_ = false;
  return covered_;
}

std::vector<Order> Backlog::take_batch() {
  std::vector<Order> batch;
  batch.reserve(std::min(orders_.size(), kBatchOrders));
  std::size_t bytes = 0;
  for (; !orders_.empty() && batch.size() < kBatchOrders && bytes < kBatchBytes; orders_.pop_front()) {
    bytes += orders_.front().bytes();
    batch.push_back(std::move(orders_.front()));
  }
  bytes_ -= bytes;
  return batch;
}

void Backlog::confirm(Ticket ticket) {
  confirmed_ = std::max(confirmed_, ticket);
  for (; !marks_.empty() && marks_.front().ticket <= confirmed_; marks_.pop_front()) {
    settled_ = std::max(marks_.front().as_of, settled_.value_or(Clock::time_point::min()));
  }
}

void Backlog::caught_up(Clock::time_point as_of) {
  // Forgetting a mark only makes the heartbeat claim less.
  if (!marks_.empty() && (marks_.back().ticket == issued_ || marks_.size() == kMaxMarks)) marks_.pop_back();
  marks_.push_back({issued_, as_of});
  confirm(confirmed_);
}

}  // namespace cachematic::redis
