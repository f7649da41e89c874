//! Makes room for a claim's files. After any step, a folder that has its summary has all that it describes.

use std::fs;
use std::path::Path;

use super::claim::{Claim, Earlier};
use super::names::*;
use super::register::{Names, Register};
use crate::error::Result;
use crate::files::cannot_write;
use crate::output::stream;

/// What describes other files goes before them.
const FIRST_TO_GO: [&str; 6] = [SUMMARY, COMPARISON, EXPERIMENT, REPORT, PREVIOUS_CHECKPOINT, CHECKPOINT];

/// Removes the drafts that a kill left, and enters those to come.
pub fn renew_drafts(claim: &Claim, register: &mut Register) -> Result<()> {
    // A resumed run writes over its own.
    let is_reused = |name: &Path| claim.earlier == Earlier::Extend && claim.drafts.contains(name);
    for name in register.drafts.union(&claim.drafts).filter(|name| !claim.is_input(name) && !is_reused(name)) {
        remove(claim, name)?;
    }
    register.drafts = claim.drafts.clone();
    register.write(&claim.folder)
}

/// Clears away the earlier results but for those to `keep`, and returns what the user should know of it.
pub fn clear(claim: &Claim, keep: &[&str]) -> Result<Vec<String>> {
    let mut register = Register::of_folder(&claim.folder);
    let is_kept = |name: &Path| keep.iter().any(|kept| name == Path::new(kept));
    let mut earlier = Names::new();
    for (&command, names) in &register.results {
        let goes_whole = claim.displaces(command, names);
        let gives_way = |name: &Path| claim.earlier != Earlier::Extend && claim.names.contains(name);
        earlier.extend(names.iter().filter(|name| !is_kept(name) && (goes_whole || gives_way(name))).cloned());
    }
    let (mut inputs, mut stale): (Vec<_>, Vec<_>) = earlier.iter().partition(|name| claim.is_input(name));
    // A run's copy of its experiment is there to be run. It stays without a word, and so does its table.
    let is_copy = |name: &Path| [EXPERIMENT, OTHER_EXPERIMENT].iter().any(|own| name == Path::new(own));
    if inputs.iter().any(|name| is_copy(name)) {
        inputs.retain(|name| !is_copy(name) && !is_held_table(name));
        stale.retain(|name| !is_held_table(name) || claim.names.contains(*name));
    }
    stale.sort_by_key(|name| turn(name));
    for name in stale {
        remove(claim, name)?;
        // The next file must not go before this one, even in a power cut.
        if turn(name) < FIRST_TO_GO.len() {
            stream::sync_folder(&claim.folder);
        }
    }

    let paths = inputs.iter().map(|name| claim.folder.join(name));
    let mut remarks: Vec<String> = paths
        .map(|path| format!("{} is of an earlier result, and stays since it is an input.", path.display()))
        .collect();
    for name in claim.names.iter().filter(|name| !is_kept(name) && claim.has(name)) {
        remarks.push(set_aside(claim, name)?);
    }

    for names in register.results.values_mut() {
        names.retain(|name| claim.has(name) && !claim.names.contains(name));
    }
    register.results.entry(claim.command).or_default().extend(claim.names.iter().cloned());
    register.write(&claim.folder).map(|()| remarks)
}

fn turn(name: &Path) -> usize {
    FIRST_TO_GO.iter().position(|own| name == Path::new(own)).unwrap_or(FIRST_TO_GO.len())
}

fn is_held_table(name: &Path) -> bool {
    name.to_string_lossy().starts_with(HELD_TABLE)
}

/// With the folders that this leaves empty, unless they are needed again.
fn remove(claim: &Claim, name: &Path) -> Result<()> {
    if !claim.has(name) {
        return Ok(());
    }
    stream::remove(&claim.folder.join(name))?;
    let is_unused = |folder: &&Path| !claim.names.iter().any(|own| own.starts_with(folder));
    for folder in name.ancestors().skip(1).take_while(is_unused) {
        // One that holds anything else stays.
        let _ = fs::remove_dir(claim.folder.join(folder));
    }
    Ok(())
}

/// Gives a free name to a file of the user's that has the name of a result.
fn set_aside(claim: &Claim, name: &Path) -> Result<String> {
    let path = claim.folder.join(name);
    let mut aside = path.clone().into_os_string();
    aside.push(".kept");
    while Path::new(&aside).symlink_metadata().is_ok() {
        aside.push("~");
    }
    fs::rename(&path, &aside).map_err(cannot_write(&path))?;
    Ok(format!("{} was not of an earlier result, so it is kept as {}.", path.display(), aside.display()))
}
