//! The binary as its users run it: separate processes that talk over sockets.
#![cfg(unix)]

mod access;
mod faults;
mod get;
mod harness;
mod http;
mod limits;
mod manual;
mod mistakes;
mod outputs;
mod paper;
mod requests;
mod sessions;
mod updates;
mod workers;
