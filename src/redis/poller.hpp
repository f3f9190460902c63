// One epoll descriptor for all the sockets of an outbox.
#pragma once

namespace cachematic::redis {

// Events only raise flags, so no socket's owner is ever called while another is at work.
class Poller {
 public:
  Poller();  // Throws std::system_error.
  ~Poller();
  Poller(const Poller&) = delete;
  Poller& operator=(const Poller&) = delete;

  int fd() const { return fd_; }

  // Starts or changes a watch. `flag` must live until forget(). False, with errno, if the kernel has no room.
  bool watch(int socket, bool readable, bool writable, bool* flag) const;
  void forget(int socket) const;

  // Raises the flag of each socket that is ready now.
  void collect() const;

 private:
  int fd_;
};

}  // namespace cachematic::redis
