#include "redis/poller.hpp"

#include <sys/epoll.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <system_error>

namespace cachematic::redis {

Poller::Poller() : fd_(epoll_create1(EPOLL_CLOEXEC)) {
  if (fd_ < 0) throw std::system_error(errno, std::generic_category(), "could not create an epoll descriptor");
}

Poller::~Poller() {
  close(fd_);
}

bool Poller::watch(int socket, bool readable, bool writable, bool* flag) const {
  epoll_event event{};
  event.events = (readable ? EPOLLIN : 0U) | (writable ? EPOLLOUT : 0U);
  event.data.ptr = flag;
  return epoll_ctl(fd_, EPOLL_CTL_MOD, socket, &event) == 0 || epoll_ctl(fd_, EPOLL_CTL_ADD, socket, &event) == 0;
}

void Poller::forget(int socket) const {
  epoll_ctl(fd_, EPOLL_CTL_DEL, socket, nullptr);
}

void Poller::collect() const {
  std::array<epoll_event, 256> events;
  const int count = epoll_wait(fd_, events.data(), events.size(), 0);
  for (int i = 0; i < count; ++i) *static_cast<bool*>(events[i].data.ptr) = true;
}

}  // namespace cachematic::redis
