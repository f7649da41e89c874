//! Files that grow a record at a time, and files that are replaced whole.
//!
//! Several ranks write one file together. They all make the same calls; rank 0 writes what they have in
//! common and keeps the checksum, and each writes its own [share](Stream::write_share).

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::files::cannot_write;
use crate::ranks::Ranks;

/// The bytes gathered before a write.
const BUFFER: usize = 1 << 18;

/// The leading bytes that a checksum leaves out, because NetCDF keeps its count of records there.
const UNCHECKED: u64 = 8;

/// How much of a file is done, and what that part holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub bytes: u64,
    pub records: u64,
    pub crc: u32,
}

impl Extent {
    /// Whether the file still starts with this extent.
    pub fn starts(&self, path: &Path, ranks: &Ranks) -> io::Result<bool> {
        let mut file = File::open(path)?;
        Ok(file.metadata()?.len() >= self.bytes && checksum(&mut file, self.bytes, ranks)? == self.crc)
    }
}

/// The checksum of a file's first `bytes`, as a [`Stream`] works it out. Each rank reads a part.
pub fn checksum(file: &mut File, bytes: u64, ranks: &Ranks) -> io::Result<u32> {
    let part = ranks.part_of(bytes.saturating_sub(UNCHECKED) as usize);
    let (start, length) = (UNCHECKED + part.start as u64, part.len() as u64);
    // The second half of a wide count was zero when it was first written, and is summed as such.
    let zeros = count_of_records(file)?.end.saturating_sub(start).min(length);
    file.seek(SeekFrom::Start(start + zeros))?;
    let own = crc_of(io::repeat(0).take(zeros).chain(file.take(length - zeros)))?;
    Ok(ranks.checksum((own, part.len() as u64)).map_err(io::Error::other)?.0)
}

/// Where a NetCDF file counts its records. CDF-5 has 64 bits for that.
fn count_of_records(file: &mut File) -> io::Result<Range<u64>> {
    let mut magic = Vec::new();
    file.rewind()?;
    file.take(4).read_to_end(&mut magic)?;
    Ok(if magic == b"CDF\x05" { 4..12 } else { 4..UNCHECKED })
}

fn crc_of(mut rest: impl Read) -> io::Result<u32> {
    let mut hasher = Hasher::new();
    let mut chunk = vec![0; BUFFER];
    loop {
        match rest.read(&mut chunk) {
            Ok(0) => return Ok(hasher.finalize()),
            Ok(count) => hasher.update(&chunk[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Takes the next bytes of a file.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

/// A buffered file that knows its checksum. After a failed write it ends at its last whole record.
pub struct Stream {
    path: PathBuf,
    file: File,
    buffer: Vec<u8>,
    hasher: Hasher,
    written: u64,
    whole: Extent,
    ranks: Ranks,
    /// While a rank's share is gathered, the full buffers, which cannot be written before its place is known.
    gathered: Option<Vec<Vec<u8>>>,
}

impl Stream {
    pub fn create(path: &Path, ranks: &Ranks) -> Result<Self> {
        Self::open(path, path, None, ranks)
    }

    /// Goes on from `extent`, and drops what came after it.
    pub fn reopen(path: &Path, extent: Extent, ranks: &Ranks) -> Result<Self> {
        Self::open(path, path, Some(extent), ranks)
    }

    /// Errors give it the `name`.
    fn open(path: &Path, name: &Path, extent: Option<Extent>, ranks: &Ranks) -> Result<Self> {
        let existing = || OpenOptions::new().read(true).write(true).open(path);
        let new = || OpenOptions::new().read(true).write(true).create(true).truncate(true).open(path);
        let prepare = || {
            let Some(extent) = extent else { return new() };
            let mut file = existing()?;
            file.set_len(extent.bytes)?;
            file.seek(SeekFrom::End(0)).map(|_| file)
        };
        let prepared = ranks.leads().then(prepare).transpose().map_err(cannot_write(name))?;
        ranks.meet()?;
        let whole = extent.unwrap_or_default();
        let unseen = |cause: io::Error| {
            let advice = "the results need a folder that every rank sees";
            cannot_write(name)(io::Error::new(cause.kind(), format!("on rank {}, {cause}; {advice}", ranks.rank())))
        };
        Ok(Self {
            path: name.into(),
            file: prepared.map_or_else(existing, Ok).map_err(unseen)?,
            buffer: Vec::new(),
            hasher: Hasher::new_with_initial(whole.crc),
            written: whole.bytes,
            whole,
            ranks: ranks.clone(),
            gathered: None,
        })
    }

    /// Adds a few bytes. Follow with [`spill`](Self::spill) now and then.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Writes what has been pushed, once there is enough of it.
    pub fn spill(&mut self) -> Result<()> {
        match &mut self.gathered {
            _ if self.buffer.len() < BUFFER => {}
            Some(gathered) => gathered.push(self.buffer.drain(..).collect()),
            None => self.flush()?,
        }
        Ok(())
    }

    /// Adds any number of bytes.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        bytes.chunks(BUFFER).try_for_each(|chunk| {
            self.push(chunk);
            self.spill()
        })
    }

    /// Adds what `fill` adds on each rank, in the order of the ranks, if they have it `apart`.
    pub fn add_shares(&mut self, apart: bool, fill: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.ranks.is_alone() || !apart {
            return fill(self);
        }
        let earlier = std::mem::take(&mut self.buffer);
        self.gathered = Some(Vec::new());
        let filled = fill(self);
        let mut own = self.gathered.take().unwrap_or_default();
        own.push(std::mem::replace(&mut self.buffer, earlier));
        filled?;
        self.write_share(own.iter().map(Vec::len).sum(), |sink| own.iter().try_for_each(|part| sink(part)))
    }

    /// Adds each rank's `length` bytes, in the order of the ranks. `fill` hands them over a part at a time.
    /// They come after the bytes that no checksum covers.
    pub fn write_share(&mut self, length: usize, fill: impl FnOnce(Sink) -> Result<()>) -> Result<()> {
        let ranks = self.ranks.clone();
        let written = ranks.together(|| {
            self.flush()?;
            let start = if ranks.leads() { self.written as usize } else { 0 };
            let [before, end] = ranks.before(start + length)?;
            let failed = cannot_write(&self.path);
            self.file.seek(SeekFrom::Start((before + start) as u64)).map_err(&failed)?;
            let mut own = Hasher::new();
            fill(&mut |part| {
                own.update(part);
                self.file.write_all(part).map_err(&failed)
            })?;
            self.written = self.file.seek(SeekFrom::Start(end as u64)).map_err(&failed)?;
            let (crc, length) = ranks.checksum((own.finalize(), length as u64))?;
            self.hasher.combine(&Hasher::new_with_initial_len(crc, length));
            Ok(())
        });
        written.inspect_err(|_| self.cut_back())
    }

    fn flush(&mut self) -> Result<()> {
        let written = if self.ranks.leads() { self.file.write_all(&self.buffer) } else { Ok(()) };
        if written.is_ok() {
            let unchecked = UNCHECKED.saturating_sub(self.written) as usize;
            self.hasher.update(self.buffer.get(unchecked..).unwrap_or_default());
            self.written += self.buffer.len() as u64;
        } else {
            self.cut_back();
        }
        self.buffer.clear();
        written.map_err(cannot_write(&self.path))
    }

    /// After a failed write. Its own error is the one to report, and a resumed run cuts the file again.
    fn cut_back(&self) {
        if self.ranks.leads() {
            let _ = self.file.set_len(self.whole.bytes);
        }
    }

    /// Hands all that was added to the operating system, as `records` more whole records.
    pub fn commit(&mut self, records: u64) -> Result<Extent> {
        self.flush()?;
        let crc = self.hasher.clone().finalize();
        self.whole = Extent { bytes: self.written, records: self.whole.records + records, crc };
        Ok(self.whole)
    }

    /// Puts the count of whole records in a NetCDF file's header, where no checksum covers it.
    pub fn count_records(&mut self) -> Result<()> {
        let count = self.whole.records.to_be_bytes();
        let mut patch = || {
            let place = count_of_records(&mut self.file)?;
            self.file.seek(SeekFrom::Start(place.start))?;
            self.file.write_all(&count[count.len() - (place.end - place.start) as usize..])?;
            self.file.seek(SeekFrom::Start(self.written)).map(drop)
        };
        self.ranks.once(|| patch().map_err(cannot_write(&self.path)))
    }

    /// Waits until every rank's share of the whole records is on the disk.
    pub fn sync(&self) -> Result<Extent> {
        self.file.sync_data().map_err(cannot_write(&self.path))?;
        self.ranks.meet()?;
        Ok(self.whole)
    }
}

/// A file's next contents, complete and on the disk beside it. Dropped, they are removed.
pub struct Draft {
    draft: PathBuf,
    path: PathBuf,
    ranks: Ranks,
}

impl Draft {
    pub fn write(path: &Path, ranks: &Ranks, fill: impl FnOnce(&mut Stream) -> Result<()>) -> Result<Self> {
        let draft = Self { draft: Self::path_of(path), path: path.into(), ranks: ranks.clone() };
        let mut stream = Stream::open(&draft.draft, path, None, ranks)?;
        fill(&mut stream)?;
        stream.commit(0)?;
        stream.sync()?;
        Ok(draft)
    }

    /// One that its owner fills, and puts on the disk, by its [path](Self::path_of).
    pub fn empty(path: &Path, ranks: &Ranks) -> Result<Self> {
        let draft = Self { draft: Self::path_of(path), path: path.into(), ranks: ranks.clone() };
        Stream::open(&draft.draft, path, None, ranks)?;
        Ok(draft)
    }

    pub fn path_of(path: &Path) -> PathBuf {
        let mut name = path.as_os_str().to_owned();
        name.push(".partial");
        name.into()
    }

    pub fn publish(self) -> Result<()> {
        self.ranks.once(|| fs::rename(&self.draft, &self.path).map_err(cannot_write(&self.path)))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // It is gone already if it was published.
        let _ = self.ranks.once(|| remove(&self.draft));
    }
}

/// Replaces a file in one step: a reader, or a run after a kill, finds the old contents or the new.
pub fn replace(path: &Path, fill: impl FnOnce(&mut Stream) -> Result<()>) -> Result<()> {
    Draft::write(path, &Ranks::default(), fill)?.publish()
}

pub fn replace_text(path: &Path, text: &str) -> Result<()> {
    replace(path, |stream| stream.write(text.as_bytes()))
}

/// Makes the changes to a folder's names outlast a power cut, on the systems that can open a folder.
pub fn sync_folder(path: &Path) {
    let _ = File::open(path).and_then(|folder| folder.sync_all());
}

/// Removes a file if it is there.
pub fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(cannot_write(path)(cause)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reopened_stream_ends_as_one_written_in_one_piece() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("table");
        let mut stream = Stream::create(&path, &Ranks::default()).unwrap();
        stream.write(&[7; BUFFER + 3]).unwrap();
        let first = stream.commit(1).unwrap();
        stream.push(b"second");
        let whole = stream.commit(1).unwrap();
        stream.push(b"a third, which is lost");
        stream.commit(1).unwrap();

        let mut stream = Stream::reopen(&path, first, &Ranks::default()).unwrap();
        assert!(first.starts(&path, &Ranks::default()).unwrap() && !whole.starts(&path, &Ranks::default()).unwrap());
        stream.push(b"second");
        assert_eq!(stream.commit(1).unwrap(), whole);
        assert!(whole.starts(&path, &Ranks::default()).unwrap());
        fs::write(&path, [8; 2 * BUFFER]).unwrap();
        assert!(!whole.starts(&path, &Ranks::default()).unwrap());
    }

    #[test]
    fn a_failed_replacement_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("summary");
        replace_text(&path, "old").unwrap();
        let half_done = |stream: &mut Stream| stream.write(&[0; BUFFER]).and(Err(crate::Error::Device("lost".into())));
        assert!(replace(&path, half_done).is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
