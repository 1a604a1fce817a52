//! The binary as its users run it: separate processes that talk over sockets.
#![cfg(unix)]

mod access;
mod damage;
mod download;
mod faults;
mod floods;
mod get;
mod harness;
mod http;
mod limits;
mod manual;
mod mistakes;
mod origins;
mod outputs;
mod packed;
mod paper;
mod privacy;
mod requests;
mod sessions;
mod updates;
mod workers;
