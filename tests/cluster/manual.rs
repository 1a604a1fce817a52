//! The manual's commands, examples and error statuses are true, and every command has a man page.

use std::{
    env, fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
};

use cbpir_core::wire::ProblemKind;

use crate::harness::{Ran, Site, wait_until};

/// Each command of the page's `console` blocks, with the output that the page shows for it.
fn commands(page: &str) -> Vec<(&str, String)> {
    let blocks = page
        .split("```console\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let mut commands: Vec<(&str, String)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ") {
            Some(command) => commands.push((command, String::new())),
            None => commands.last_mut().unwrap().1 += &format!("{line}\n"),
        }
    }
    commands
}

#[test]
fn the_tutorial_runs_as_written() {
    let site = Site::new();
    let binaries = Path::new(env!("CARGO_BIN_EXE_cbpir")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), env::var("PATH").unwrap());
    let (mut server, mut compared) = (None, 0);
    for (command, shown) in commands(include_str!("../../docs/tutorial.md")) {
        if let Some(line) = command.strip_suffix(" &") {
            server = Some(site.start(line.strip_prefix("cbpir ").unwrap(), &[]));
            continue;
        }
        let mut shell = Command::new("sh");
        shell
            .args(["-c", command])
            .current_dir(site.path(""))
            .env_clear()
            .env("PATH", &path);
        shell
            .env("HOME", site.path(""))
            .envs(server.iter().map(|server| ("CBPIR_URL", &server.url)));
        if shown.is_empty() {
            Ran(shell.output().unwrap()).ok();
            continue;
        }
        // The server takes a moment to see what the command before has published.
        wait_until(command, || {
            let ran = shell.output().unwrap();
            ran.status.success() && ran.stdout.trim_ascii_end() == shown.trim_end().as_bytes()
        });
        compared += 1;
    }
    assert_eq!(compared, 8);
}

/// `cargo test --workspace` builds the examples beside the binary.
fn example(site: &Site, name: &str, args: &[&str], input: &str) -> String {
    let program = Path::new(env!("CARGO_BIN_EXE_cbpir"))
        .with_file_name("examples")
        .join(name);
    let mut command = Command::new(program);
    command
        .args(args)
        .env("CBPIR_CACHE_DIR", site.path("cache"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command
        .spawn()
        .expect("run `cargo build --workspace --examples` first");
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    Ran(child.wait_with_output().unwrap()).text()
}

#[test]
fn the_examples_find_an_upper_case_row_by_a_lower_case_hash() {
    let site = Site::new();
    let hash = "5BAA61E4C9B93F3F0682250B6CF8331B7EE68FD8";
    site.write(
        "breached.txt",
        format!("{}:3\r\n{hash}:42\r\n", "0".repeat(40)),
    );
    site.run("build breached.txt --no-header --delimiter : --key 1 --value 2 --ignore-case --store store").ok();
    let server = site.serve("", &[]);
    let check = |password| example(&site, "breached_password", &[&server.url], password);
    assert_eq!(check("password\n"), "breached 42 times\n");
    assert_eq!(check("Password\n"), "not in the list\n");
    assert_eq!(example(&site, "lookup", &[&server.url, hash], ""), "42\n");
    assert_eq!(
        example(&site, "lookup", &[&server.url, "other"], ""),
        "other is not listed\n"
    );
}

#[test]
fn every_command_has_a_man_page_and_is_completed() {
    let site = Site::new();
    let help = site.run("--help").text();
    let rows = help.split("Commands:\n").nth(1).unwrap().lines();
    let commands: Vec<_> = rows
        .filter(|row| !row.starts_with("   "))
        .map_while(|row| row.split_whitespace().next())
        .filter(|command| *command != "help")
        .collect();
    assert!(commands.contains(&"get") && commands.contains(&"man"));

    site.run("man --output-dir man/man1").ok();
    let page = |name: &str| fs::read_to_string(site.path("man/man1").join(name)).unwrap();
    let scripts =
        ["bash", "zsh", "fish"].map(|shell| site.run(&format!("completions {shell}")).text());
    for command in commands {
        assert!(page("cbpir.1").contains(&format!("cbpir\\-{command}(1)")));
        assert!(page(&format!("cbpir-{command}.1")).contains(".SH SYNOPSIS"));
    }
    assert!(page("cbpir-get.1").contains("allow\\-index\\-leak"));
    assert!(page("cbpir-get.1").contains("CBPIR_URL"));
    assert!(scripts.iter().all(|text| text.contains("allow-index-leak")));
}

#[test]
fn the_protocol_lists_every_problem_with_its_status() {
    let rows = include_str!("../../docs/protocol.md")
        .lines()
        .filter_map(|line| {
            let mut cells = line
                .split('|')
                .skip(1)
                .map(|cell| cell.trim().trim_matches('`'));
            Some((cells.next()?.parse::<u16>().ok()?, cells.next()?))
        });
    let rows: Vec<_> = rows.collect();
    assert_eq!(rows.len(), 18);
    for (status, name) in rows {
        let kind: ProblemKind = serde_json::from_value(name.into()).unwrap();
        assert_ne!(kind, ProblemKind::Other, "{name}");
        assert_eq!(kind.status(), status, "{name}");
    }
}
