//! `unifilter init`.

use std::path::PathBuf;

use clap::ValueHint;

use super::terminal;
use crate::error::{Error, suggestion};
use crate::experiment::examples;
use crate::files::cannot_write;
use crate::output::{folder, stream};

const EXAMPLES: &str = "\
Examples:
  unifilter init seir outbreak
  unifilter run outbreak/experiment.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// One of those that `unifilter examples` lists
    example: String,
    /// The folder to write it to
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Replace its files if they are there
    #[arg(long)]
    overwrite: bool,
}

pub fn execute(Arguments { example: name, dir, overwrite }: &Arguments) -> anyhow::Result<()> {
    let example = examples::find(name).ok_or_else(|| {
        let near = suggestion(name, examples::ALL.iter().map(|example| example.name));
        Error::Input(format!("there is no example `{name}`; `unifilter examples` lists them.{near}"))
    })?;
    let files = || example.data.into_iter().chain([(folder::EXPERIMENT, example.toml)]);
    folder::refuse_files(dir, &files().map(|(name, _)| name.into()).filter(|_| !overwrite).collect(), "")?;
    std::fs::create_dir_all(dir).map_err(cannot_write(dir))?;
    files().try_for_each(|(name, text)| stream::replace_text(&dir.join(name), text))?;
    let file = dir.join(folder::EXPERIMENT);
    Ok(terminal::print(format_args!("Wrote {0}. Edit it, and then: unifilter run {0}", file.display()))?)
}
