//! The `offramp` binary: arguments and wiring only.

mod ctl;
mod fault;
mod init;
mod inputs;
mod keys;
mod lab;
mod lab_setup;
mod node;
mod pages;
mod sign;
mod sim;
mod tables;
mod terminal;
mod unit;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// glibc's takes a sixth of the time of a relayed request.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A reverse proxy that hands live TCP connections to the node that has the object.
#[derive(Parser)]
#[command(name = "offramp", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write commented configs, and the secrets, for a new array
    Init(init::Init),
    /// Run a node. SIGHUP reloads its config, and SIGTERM drains it
    Run(node::Run),
    /// Check a config, and that this host can do what it asks
    Check(node::Check),
    /// Have a running node start its program anew, and hand over without dropping a client
    Upgrade(node::Upgrade),
    /// Remove the eBPF programs that a stopped node has left for its next start
    Detach(node::Detach),
    /// Ask or change a running node, or all of its array
    Ctl(ctl::Arguments),
    /// Sign a URL, for a route that asks for that
    Sign(sign::Sign),
    /// Build an ISP in network namespaces, and try Offramp in it (needs root)
    Lab(lab::Arguments),
    /// Work out from access logs what one configuration would save
    Sim(sim::Sim),
    /// Try modes, thresholds and routers on access logs, and recommend a [forwarding] section
    Tune(sim::Tune),
    /// Repeat the experiments of the papers behind the routers
    Papers(sim::Papers),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a folder
    #[command(hide = true)]
    Man { folder: std::path::PathBuf },
}

fn main() -> ExitCode {
    let done = |result: anyhow::Result<()>| result.map(|()| ExitCode::SUCCESS);
    let result = match Arguments::parse().command {
        Command::Init(init) => done(init.execute()),
        Command::Run(run) => done(run.execute()),
        Command::Check(check) => done(check.execute()),
        Command::Upgrade(upgrade) => upgrade.execute(),
        Command::Detach(detach) => done(detach.execute()),
        Command::Ctl(ctl) => done(ctl.execute()),
        Command::Sign(sign) => done(sign.execute()),
        Command::Sim(sim) => done(sim.execute()),
        Command::Tune(tune) => done(tune.execute()),
        Command::Papers(papers) => done(papers.execute()),
        Command::Lab(lab) => lab.execute(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "offramp", &mut script);
            print(String::from_utf8_lossy(&script));
            Ok(ExitCode::SUCCESS)
        }
        Command::Man { folder } => {
            done(clap_mangen::generate_to(Arguments::command(), folder).map_err(Into::into))
        }
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// Prints a result. A reader that has left, as `head` does, is no error.
fn print(text: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{text}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_in_the_manual_parse() {
        let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
        let pages = std::fs::read_dir(root.join("docs"))
            .unwrap()
            .map(|page| page.unwrap().path())
            .chain([root.join("README.md")]);
        let text: String = pages
            .filter_map(|page| std::fs::read_to_string(page).ok())
            .collect::<String>()
            .replace("\\\n", " ");
        let commands: Vec<_> = text
            .lines()
            .map(|line| line.trim_start_matches("sudo "))
            .filter(|line| line.starts_with("offramp "))
            .collect();
        assert!(commands.len() > 20);
        for command in commands {
            let words = command.split(" #").next().unwrap().split_whitespace();
            Arguments::try_parse_from(words)
                .map(drop)
                .unwrap_or_else(|error| panic!("{command}: {error}"));
        }
    }
}
