//! Reads and writes parts of a file by their places.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
#[cfg(unix)]
use std::os::unix::fs::FileExt;
use std::path::Path;

use netcdf_reader::classic::data::compute_record_stride;
use netcdf_reader::{NcGroup, NcVariable};

/// Where a variable's bytes are in a file: in parts of `record` bytes that are `step` apart.
#[derive(Clone, Copy)]
pub struct Extent {
    begin: u64,
    record: u64,
    step: u64,
}

impl Extent {
    pub const WHOLE: Self = Self::at(0);

    /// In one part.
    pub const fn at(begin: u64) -> Self {
        Self { begin, record: u64::MAX, step: 0 }
    }

    /// In a classic file.
    pub fn of(group: &NcGroup, variable: &NcVariable) -> Self {
        let step = compute_record_stride(&group.variables).unwrap_or(0);
        let apart = variable.is_record_var && step > variable.record_size;
        Self { begin: variable.data_offset, record: if apart { variable.record_size } else { u64::MAX }, step }
    }

    /// The bytes of the file that hold `length` bytes of the variable, from its byte `at` on.
    pub fn ranges(&self, mut at: u64, length: u64) -> impl Iterator<Item = Range<u64>> {
        let end = at + length;
        std::iter::from_fn(move || {
            let start = self.begin + at / self.record * self.step + at % self.record;
            let count = (self.record - at % self.record).min(end - at);
            at += count;
            (count > 0).then_some(start..start + count)
        })
    }

    pub fn read(&self, file: &File, at: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        self.ranges(at, bytes.len() as u64).try_for_each(|Range { start, end }| {
            file.read_exact_at(bytes.split_off_mut(..(end - start) as usize).unwrap_or_default(), start)
        })
    }

    pub fn write(&self, file: &File, at: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.ranges(at, bytes.len() as u64).try_for_each(|Range { start, end }| {
            file.write_all_at(bytes.split_off(..(end - start) as usize).unwrap_or_default(), start)
        })
    }
}

pub fn unreadable(cause: io::Error) -> String {
    format!("the file changed or was lost while it was read ({cause})")
}

/// Copies a file but for some `holes`, which stay as they are.
pub fn copy_around(mut holes: Vec<Range<u64>>, from: &Path, to: &Path) -> io::Result<()> {
    let mut from = File::open(from)?;
    let mut to = OpenOptions::new().write(true).open(to)?;
    let length = from.metadata()?.len();
    reserve(&to, length)?;
    holes.sort_unstable_by_key(|hole| hole.start);
    let mut done = 0;
    for hole in holes.into_iter().chain(std::iter::once(length..length)) {
        if done < hole.start {
            from.seek(SeekFrom::Start(done))?;
            to.seek(SeekFrom::Start(done))?;
            io::copy(&mut (&mut from).take(hole.start - done), &mut to)?;
        }
        done = done.max(hole.end);
    }
    Ok(())
}

/// Gives a file its length. On Linux it gets its blocks too, which makes writes all over it a fifth cheaper.
fn reserve(file: &File, length: u64) -> io::Result<()> {
    // Not every file system can. A full disk shows when the file is written.
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, length);
    file.set_len(length)
}

/// What Unix does in one call.
#[cfg(not(unix))]
trait FileExt: io::Read + io::Write + io::Seek + Sized {
    fn read_exact_at(mut self, bytes: &mut [u8], at: u64) -> io::Result<()> {
        self.seek(io::SeekFrom::Start(at)).and_then(|_| self.read_exact(bytes))
    }

    fn write_all_at(mut self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.seek(io::SeekFrom::Start(at)).and_then(|_| self.write_all(bytes))
    }
}

#[cfg(not(unix))]
impl FileExt for &File {}
