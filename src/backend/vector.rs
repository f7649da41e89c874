//! What a kernel returns without making the host wait: a [`Vector`] that stays on the backend, or
//! a small [`Pending`] result that is on its way.

use std::any::{Any, TypeId};
use std::sync::{Arc, Mutex, OnceLock};

use rustc_hash::FxHashMap;

use super::cpu::workers::lock;
use crate::error::Result;

/// Numbers that live on one backend, in its own precision. They never change, so a clone shares
/// them, and they are freed when the last clone is dropped.
///
/// A vector made on the host serves any backend: a device copies it when it first needs it.
#[derive(Clone, Default)]
pub struct Vector(Arc<Contents>);

#[derive(Default)]
struct Contents {
    length: usize,
    host: Option<Vec<f64>>,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    device: Cache,
}

impl From<Vec<f64>> for Vector {
    fn from(values: Vec<f64>) -> Self {
        Self(Arc::new(Contents { length: values.len(), host: Some(values), device: Cache::default() }))
    }
}

impl Vector {
    pub fn len(&self) -> usize {
        self.0.length
    }

    /// The values, for a backend that computes on the host. Methods use `Backend::download`.
    pub(super) fn host(&self) -> &[f64] {
        self.0.host.as_deref().unwrap_or_default()
    }
}

#[cfg(feature = "gpu")]
impl Vector {
    /// One that only a device holds. `backend` tells that backend from others.
    pub(super) fn on_device<T: Any + Send + Sync>(backend: u64, length: usize, storage: T) -> Result<Self> {
        let device = Cache::default();
        device.get(backend, || Ok(storage))?;
        Ok(Self(Arc::new(Contents { length, host: None, device })))
    }

    /// The device's storage, which `upload` makes the first time if the vector came from the host.
    pub(super) fn device<T: Any + Send + Sync>(
        &self,
        backend: u64,
        upload: impl FnOnce(&[f64]) -> Result<T>,
    ) -> Result<Arc<T>> {
        self.0.device.get(backend, || upload(self.host()))
    }
}

/// A result that the backend fills in, at the latest in its next `finish`. `wait` gets it.
pub struct Pending<T>(Arc<OnceLock<T>>);

impl<T> Pending<T> {
    /// One that is not filled in yet.
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    pub fn ready(value: T) -> Self {
        let pending = Self::new();
        pending.clone().fill(value);
        pending
    }

    /// Hands the result to the clones.
    pub(super) fn fill(self, value: T) {
        self.0.get_or_init(|| value);
    }

    pub(super) fn is_ready(&self) -> bool {
        self.0.get().is_some()
    }

    /// `None` before it is filled in.
    pub(super) fn take(self) -> Option<T>
    where
        T: Clone,
    {
        Arc::unwrap_or_clone(self.0).into_inner()
    }
}

impl<T> Clone for Pending<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

type Entries = FxHashMap<(TypeId, u64), Arc<dyn Any + Send + Sync>>;

/// What a backend has derived from something that does not change, by its type and a key.
#[derive(Default)]
pub struct Cache(Mutex<Entries>);

impl Cache {
    /// The entry, which `build` makes if there is none.
    pub fn get<T: Any + Send + Sync>(&self, key: u64, build: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.find(key).map_or_else(|| Ok(self.insert(key, build()?)), Ok)
    }

    /// The same, where that cannot fail.
    pub fn keep<T: Any + Send + Sync>(&self, key: u64, build: impl FnOnce() -> T) -> Arc<T> {
        self.find(key).unwrap_or_else(|| self.insert(key, build()))
    }

    fn find<T: Any + Send + Sync>(&self, key: u64) -> Option<Arc<T>> {
        lock(&self.0).get(&(TypeId::of::<T>(), key))?.clone().downcast().ok()
    }

    fn insert<T: Any + Send + Sync>(&self, key: u64, entry: T) -> Arc<T> {
        let entry = Arc::new(entry);
        lock(&self.0).insert((TypeId::of::<T>(), key), entry.clone());
        entry
    }
}
