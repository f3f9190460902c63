#include "redis/lookup.hpp"

#include <ares.h>
#include <arpa/inet.h>
#include <sys/un.h>

#include <cstring>
#include <new>

namespace cachematic::redis {

Lookup::Lookup(const Poller& poller, const Endpoint& endpoint, const char* name_servers) : poller_(poller) {
  if (take_literal(endpoint)) return;

  ares_options options{};
  options.sock_state_cb = on_socket;
  options.sock_state_cb_data = this;
  options.timeout = 1000;  // The default of 5 s would use up a connection's patience on the first name server.
  options.tries = 2;
  int status = ares_init_options(&channel_, &options, ARES_OPT_SOCK_STATE_CB | ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES);
  if (status == ARES_SUCCESS && name_servers != nullptr) status = ares_set_servers_ports_csv(channel_, name_servers);
  if (status != ARES_SUCCESS) {
    error_ = ares_strerror(status);
    return;
  }
  ares_addrinfo_hints hints{};
  hints.ai_flags = ARES_AI_NUMERICSERV | ARES_AI_NOSORT;
  hints.ai_family = AF_UNSPEC;
  hints.ai_socktype = SOCK_STREAM;
  ares_getaddrinfo(channel_, endpoint.host.c_str(), std::to_string(endpoint.port).c_str(), &hints, on_answer, this);
}

Lookup::~Lookup() {
  if (channel_ != nullptr) ares_destroy(channel_);
}

bool Lookup::take_literal(const Endpoint& endpoint) {
  sockaddr_un local{};
  sockaddr_in v4{};
  sockaddr_in6 v6{};
  if (endpoint.port == 0) {
    local.sun_family = AF_UNIX;
    endpoint.host.copy(local.sun_path, sizeof local.sun_path - 1);
    add(&local, sizeof local);
  } else if (inet_pton(AF_INET, endpoint.host.c_str(), &v4.sin_addr) == 1) {
    v4.sin_family = AF_INET;
    v4.sin_port = htons(endpoint.port);
    add(&v4, sizeof v4);
  } else if (inet_pton(AF_INET6, endpoint.host.c_str(), &v6.sin6_addr) == 1) {
    v6.sin6_family = AF_INET6;
    v6.sin6_port = htons(endpoint.port);
    add(&v6, sizeof v6);
  }
  return done();
}

void Lookup::add(const void* address, std::size_t size) {
  Address& added = addresses_.emplace_back();
  std::memcpy(&added.storage, address, size);
  added.size = static_cast<socklen_t>(size);
}

void Lookup::advance() {
  if (done()) return;
  if (signalled_) {
    signalled_ = false;
    const std::set<int> sockets = sockets_;  // c-ares closes and opens sockets as it works.
    for (const int socket : sockets) ares_process_fd(channel_, socket, socket);
  }
  ares_process_fd(channel_, ARES_SOCKET_BAD, ARES_SOCKET_BAD);
}

Clock::time_point Lookup::deadline() const {
  if (done()) return Clock::now();
  timeval most{1, 0};
  timeval buffer{};
  const timeval* left = ares_timeout(channel_, &most, &buffer);
  return Clock::now() + std::chrono::seconds(left->tv_sec) + std::chrono::microseconds(left->tv_usec);
}

// No exception may cross c-ares. Without memory, either callback leaves the look-up to time out.
void Lookup::on_socket(void* self, int socket, int readable, int writable) noexcept {
  auto& lookup = *static_cast<Lookup*>(self);
  if (readable == 0 && writable == 0) {
    lookup.poller_.forget(socket);
    lookup.sockets_.erase(socket);
    return;
  }
  try {
    lookup.sockets_.insert(socket);
    lookup.poller_.watch(socket, readable != 0, writable != 0, &lookup.signalled_);
  } catch (const std::bad_alloc&) {
  }
}

void Lookup::on_answer(void* self, int status, int /*timeouts*/, ares_addrinfo* answer) noexcept {
  auto& lookup = *static_cast<Lookup*>(self);
  try {
    for (const auto* node = answer != nullptr ? answer->nodes : nullptr; node != nullptr; node = node->ai_next) {
      lookup.add(node->ai_addr, node->ai_addrlen);
    }
    if (lookup.addresses_.empty()) lookup.error_ = ares_strerror(status == ARES_SUCCESS ? ARES_ENODATA : status);
  } catch (const std::bad_alloc&) {
  }
  if (answer != nullptr) ares_freeaddrinfo(answer);
}

}  // namespace cachematic::redis
