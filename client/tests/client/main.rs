//! The library against real clusters on loopback.

mod cache;
mod embedding;
mod faulty_server;
mod manual;
mod proxy;
mod schemes;
mod support;
mod traffic;
