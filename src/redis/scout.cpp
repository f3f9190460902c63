#include "redis/scout.hpp"

namespace cachematic::redis {

Scout::Scout(const Url& url, const Transport& transport, unsigned first, std::string question, Judge judge)
    : url_(url),
      transport_(transport),
      question_(std::move(question)),
      judge_(std::move(judge)),
      host_(first % url.endpoints.size()) {
  ask();
}

void Scout::ask() {
  if (tries_left_ > 0) return;
  tries_left_ = url_.endpoints.size();
  failure_.clear();
}

void Scout::advance(Clock::time_point polled_at) {
  while (connection_ || tries_left_ > 0) {
    if (!connection_) {
      const bool sentinel = url_.topology == Topology::kSentinel;
      const Credentials& credentials = sentinel ? url_.sentinel_credentials : url_.credentials;
      connection_.emplace(transport_, Peer{url_.endpoints[host_], credentials, 0, "", sentinel}, fault_);
    }
    connection_->advance(polled_at);
    if (!fault_) return;
    if (host_ == 0) first_hosts_failure_ = fault_.text();
    connection_.reset();
    fault_ = Fault();
    asked_ = false;
    host_ = (host_ + 1) % url_.endpoints.size();
    if (tries_left_ > 0 && --tries_left_ == 0) {
      failure_ = (url_.endpoints.size() > 1 ? "no host of the URL was of use; " : "") + first_hosts_failure_;
    }
  }
}

void Scout::transmit() {
  if (!connection_) return;
  if (tries_left_ > 0 && !asked_ && connection_->ready()) {
    asked_ = true;
    connection_->send(question_, [this](const Reply& reply) {
      asked_ = false;
      std::string objection = judge_(reply, url_.endpoints[host_]);
      if (objection.empty()) return void(tries_left_ = 0);
      fault_.raise(std::move(objection));
    });
  }
  connection_->transmit();
}

Clock::time_point Scout::deadline() const {
  if (fault_ || (!connection_ && tries_left_ > 0)) return Clock::now();
  return connection_ ? connection_->deadline() : Clock::time_point::max();
}

}  // namespace cachematic::redis
