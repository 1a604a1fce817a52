//! The library against real clusters on loopback.

mod cache;
mod faulty_server;
mod proxy;
mod schemes;
mod support;
mod traffic;
