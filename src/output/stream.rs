//! Files that grow a record at a time, and files that are replaced whole.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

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
    pub fn starts(&self, path: &Path) -> io::Result<bool> {
        let mut file = File::open(path)?;
        Ok(file.metadata()?.len() >= self.bytes && checksum(&mut file, self.bytes)? == self.crc)
    }
}

/// The checksum of a file's first `bytes`, as a [`Stream`] works it out.
pub fn checksum(file: &mut File, bytes: u64) -> io::Result<u32> {
    file.seek(SeekFrom::Start(UNCHECKED))?;
    let mut rest = file.take(bytes.saturating_sub(UNCHECKED));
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

/// Turns what the operating system said of `path` into an error that names it.
pub fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Write { path: path.into(), cause }
}

/// A buffered file that knows its checksum. After a failed write it ends at its last whole record.
pub struct Stream {
    path: PathBuf,
    file: File,
    buffer: Vec<u8>,
    hasher: Hasher,
    written: u64,
    whole: Extent,
}

impl Stream {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self::at(path, File::create(path).map_err(cannot_write(path))?, Extent::default()))
    }

    /// Goes on from `extent`, and drops what came after it.
    pub fn reopen(path: &Path, extent: Extent) -> Result<Self> {
        let open = || {
            let mut file = OpenOptions::new().write(true).open(path)?;
            file.set_len(extent.bytes)?;
            file.seek(SeekFrom::End(0)).map(|_| file)
        };
        Ok(Self::at(path, open().map_err(cannot_write(path))?, extent))
    }

    fn at(path: &Path, file: File, whole: Extent) -> Self {
        let hasher = Hasher::new_with_initial(whole.crc);
        Self { path: path.into(), file, buffer: Vec::new(), hasher, written: whole.bytes, whole }
    }

    /// Adds a few bytes. Follow with [`spill`](Self::spill) now and then.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Writes what has been pushed, once there is enough of it.
    pub fn spill(&mut self) -> Result<()> {
        if self.buffer.len() < BUFFER { Ok(()) } else { self.flush() }
    }

    /// Adds any number of bytes.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        bytes.chunks(BUFFER).try_for_each(|chunk| {
            self.push(chunk);
            self.spill()
        })
    }

    fn flush(&mut self) -> Result<()> {
        let written = self.file.write_all(&self.buffer);
        if written.is_ok() {
            let unchecked = UNCHECKED.saturating_sub(self.written) as usize;
            self.hasher.update(self.buffer.get(unchecked..).unwrap_or_default());
            self.written += self.buffer.len() as u64;
        } else {
            // The write's own error is the one to report, and a resumed run cuts the file again.
            let _ = self.file.set_len(self.whole.bytes);
        }
        self.buffer.clear();
        written.map_err(cannot_write(&self.path))
    }

    /// Hands all that was added to the operating system, as `records` more whole records.
    pub fn commit(&mut self, records: u64) -> Result<Extent> {
        self.flush()?;
        let crc = self.hasher.clone().finalize();
        self.whole = Extent { bytes: self.written, records: self.whole.records + records, crc };
        Ok(self.whole)
    }

    /// Overwrites the file's second four bytes, which no checksum covers.
    pub fn set_second_word(&mut self, word: [u8; 4]) -> Result<()> {
        let mut patch = || {
            self.file.seek(SeekFrom::Start(4))?;
            self.file.write_all(&word)?;
            self.file.seek(SeekFrom::Start(self.written)).map(drop)
        };
        patch().map_err(cannot_write(&self.path))
    }

    /// Waits until the whole records are on the disk.
    pub fn sync(&self) -> Result<Extent> {
        self.file.sync_data().map_err(cannot_write(&self.path))?;
        Ok(self.whole)
    }
}

/// A file's next contents, complete and on the disk beside it. Dropped, they are removed.
pub struct Draft {
    draft: PathBuf,
    path: PathBuf,
}

impl Draft {
    pub fn write(path: &Path, fill: impl FnOnce(&mut Stream) -> Result<()>) -> Result<Self> {
        let draft = Self { draft: Self::path_of(path), path: path.into() };
        let file = File::create(&draft.draft).map_err(cannot_write(path))?;
        let mut stream = Stream::at(path, file, Extent::default());
        fill(&mut stream)?;
        stream.commit(0)?;
        stream.sync()?;
        Ok(draft)
    }

    pub fn path_of(path: &Path) -> PathBuf {
        let mut name = path.as_os_str().to_owned();
        name.push(".partial");
        name.into()
    }

    pub fn publish(self) -> Result<()> {
        fs::rename(&self.draft, &self.path).map_err(cannot_write(&self.path))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // It is gone already if it was published.
        let _ = fs::remove_file(&self.draft);
    }
}

/// Replaces a file in one step: a reader, or a run after a kill, finds the old contents or the new.
pub fn replace(path: &Path, fill: impl FnOnce(&mut Stream) -> Result<()>) -> Result<()> {
    Draft::write(path, fill)?.publish()
}

pub fn replace_text(path: &Path, text: &str) -> Result<()> {
    replace(path, |stream| stream.write(text.as_bytes()))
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
        let mut stream = Stream::create(&path).unwrap();
        stream.write(&[7; BUFFER + 3]).unwrap();
        let first = stream.commit(1).unwrap();
        stream.push(b"second");
        let whole = stream.commit(1).unwrap();
        stream.push(b"a third, which is lost");
        stream.commit(1).unwrap();

        let mut stream = Stream::reopen(&path, first).unwrap();
        assert!(first.starts(&path).unwrap() && !whole.starts(&path).unwrap());
        stream.push(b"second");
        assert_eq!(stream.commit(1).unwrap(), whole);
        assert!(whole.starts(&path).unwrap());
        fs::write(&path, [8; 2 * BUFFER]).unwrap();
        assert!(!whole.starts(&path).unwrap());
    }

    #[test]
    fn a_failed_replacement_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("summary");
        replace_text(&path, "old").unwrap();
        let half_done = |stream: &mut Stream| stream.write(&[0; BUFFER]).and(Err(Error::Device("lost".into())));
        assert!(replace(&path, half_done).is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
