//! The binary as its users run it: separate processes that talk over sockets.
#![cfg(unix)]

mod access;
mod batches;
mod changes;
mod checks;
mod damage;
mod databases;
mod download;
mod fallback;
mod faults;
mod floods;
mod get;
mod harness;
mod http;
mod liar;
mod limits;
mod lists;
mod manual;
mod mistakes;
mod origins;
mod outputs;
mod packed;
mod paper;
mod privacy;
mod requests;
mod sealed;
mod sessions;
mod signed;
mod updates;
mod workers;
