//! Checks a password against a list of breached ones. The server sees neither the password nor
//! any part of its hash.
//!
//! The list has lines of `SHA1:count`. Such lists are in upper case and this program hashes to
//! lower case, so the database is built to ignore case:
//!
//! ```text
//! cbpir build breached.txt --no-header --delimiter : --key 1 --value 2 --ignore-case --store db
//! cbpir serve --store db
//! echo hunter2 | cargo run --example breached_password -- http://127.0.0.1:7700
//! ```

use std::{error::Error, io};

use cbpir_client::Client;
use sha1::{Digest, Sha1};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = std::env::args()
        .nth(1)
        .ok_or("usage: breached_password URL < password")?;
    let password = io::stdin()
        .lines()
        .next()
        .ok_or("give the password on standard input")??;
    let hash = hex::encode(Sha1::digest(password));
    match Client::connect(url).await?.get(&hash).await? {
        Some(count) => println!("breached {} times", str::from_utf8(&count)?.parse::<u64>()?),
        None => println!("not in the list"),
    }
    Ok(())
}
