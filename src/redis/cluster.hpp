// The primaries of a Redis Cluster, and the redirections among them.
#pragma once

#include <deque>

#include "redis/names.hpp"
#include "redis/router.hpp"
#include "redis/scout.hpp"

namespace cachematic::redis {

// A slot that moves between two known primaries takes its keys along, and costs nothing. A primary that was not
// known may be a promoted replica that missed drops, so it raises the fault.
class ClusterRouter final : public Router {
 public:
  ClusterRouter(const Url& url, const Transport& transport, Fault& fault, unsigned attempt);

  bool sharded() const override { return true; }
  Connection& owner_of(std::string_view key) const override { return *owners_[slot_of(key)]; }
  void route(std::string_view key, Composer composer, Handler handler, OnError on_error) override;
  void patrol() override;
  void verify() override;
  bool idle() const override { return postponed_.empty() && Router::idle(); }
  void advance(Clock::time_point polled_at) override;
  void transmit() override;
  Clock::time_point deadline() const override;

 private:
  struct Request {
    Composer composer;
    Handler handler;
    OnError on_error;
    std::uint16_t slot;
    int detours = 0;
    Clock::time_point retry_at{}, give_up_at{};
  };
  using RequestPtr = std::shared_ptr<Request>;

  std::string adopt(const Reply& reply, const Endpoint& source);
  void compare(Connection& witness);
  void dispatch(const RequestPtr& request, Connection& node);
  void answer(const RequestPtr& request, Connection& node, const Reply& reply);
  Connection* find(std::string_view address, const Connection& source) const;

  std::optional<Scout> scout_;
  std::vector<std::string> ids_;     // Of the primaries, sorted.
  std::vector<Connection*> owners_;  // For each slot.
  std::deque<RequestPtr> postponed_;
  std::size_t patrols_ = 0;
};

}  // namespace cachematic::redis
