//! The `offramp` binary: arguments and wiring only.

mod ctl;
mod fault;
mod inputs;
mod lab;
mod node;
mod sim;
mod values;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A reverse proxy that hands live TCP connections to the node that has the object.
#[derive(Parser)]
#[command(name = "offramp", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node. SIGHUP reloads its config, and SIGTERM drains it
    Run(node::Run),
    /// Check a config, and that this host can do what it asks
    Check(node::Check),
    /// Remove the eBPF programs that a stopped node has left for its next start
    Detach(node::Detach),
    /// Ask a running node, or purge through it
    Ctl(ctl::Arguments),
    /// Build an ISP in network namespaces, and try Offramp in it (needs root)
    Lab(lab::Arguments),
    /// Work out from access logs what one configuration would save
    Sim(sim::Sim),
    /// Try modes, thresholds and routers on access logs, and recommend a [forwarding] section
    Tune(sim::Tune),
    /// Repeat the experiments of the papers behind the routers
    Papers(sim::Papers),
}

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Run(run) => run.execute().map(|()| ExitCode::SUCCESS),
        Command::Check(check) => check.execute().map(|()| ExitCode::SUCCESS),
        Command::Detach(detach) => detach.execute().map(|()| ExitCode::SUCCESS),
        Command::Ctl(ctl) => ctl.execute().map(|()| ExitCode::SUCCESS),
        Command::Sim(sim) => sim.execute().map(|()| ExitCode::SUCCESS),
        Command::Tune(tune) => tune.execute().map(|()| ExitCode::SUCCESS),
        Command::Papers(papers) => papers.execute().map(|()| ExitCode::SUCCESS),
        Command::Lab(lab) => lab.execute(),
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
