//! `unifilter completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, terminal};

const EXAMPLES: &str = "\
Examples:
  source <(unifilter completions bash)
  unifilter completions zsh > ~/.zfunc/_unifilter
  unifilter completions fish > ~/.config/fish/completions/unifilter.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The shell
    shell: Shell,
}

pub fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut Cli::command(), "unifilter", &mut script);
    Ok(terminal::print(String::from_utf8_lossy(&script).trim_end())?)
}
