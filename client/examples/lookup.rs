//! A private lookup inside an application: `cargo run --example lookup -- URL KEY`.

use cbpir_client::blocking::Client;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let (url, key) = args
        .next()
        .zip(args.next())
        .ok_or("usage: lookup URL KEY")?;
    let client = Client::connect(url)?;
    match client.get(&key)? {
        Some(value) => println!("{}", String::from_utf8_lossy(&value)),
        None => println!("{key} is not listed"),
    }
    Ok(())
}
