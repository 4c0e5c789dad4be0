//! A batch interface to AF_XDP sockets.
