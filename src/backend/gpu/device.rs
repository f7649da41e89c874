//! Opens devices, and keeps what runs on one device share: its compiled shaders.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use wgpu::{BufferBindingType, BufferUsages, Features};

use super::adapters::{adapters, choose, drivers, is_software, may_have_hardware};
use super::fault::Fault;
use super::queue::Queue;
use super::self_test;
use super::shader::ARGS_BYTES;
use super::tuning::Tuning;
use crate::backend::{BackendKind, Info};
use crate::error::{Error, Result};

/// The storage buffers in `shaders/shared/bindings.wgsl` and `readings.wgsl`.
pub const STORAGE_BINDINGS: u32 = 8;

/// Compiled shaders beyond this many are forgotten, so that a long-lived process stays small.
const MOST_PIPELINES: usize = 512;

pub struct Device {
    pub gpu: wgpu::Device,
    pub queue: wgpu::Queue,
    pub info: wgpu::AdapterInfo,
    /// Every kernel has the same bindings.
    pub bindings: wgpu::BindGroupLayout,
    layout: wgpu::PipelineLayout,
    /// A uniform buffer of zeros, which no shader compiler can know.
    pub zeros: wgpu::Buffer,
    /// By their source.
    pipelines: Mutex<HashMap<String, wgpu::ComputePipeline>>,
    /// The first thing that went wrong. The device is of no use after it.
    failure: Arc<OnceLock<String>>,
    fault: Option<Fault>,
    submissions: AtomicU64,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Device {
    /// The process's device, opened on first use and again after a failure. `None` if the best
    /// adapter is a software one and those are not wanted.
    pub fn shared(software_too: bool, number: usize) -> Result<Option<Arc<Self>>> {
        static SHARED: Mutex<Option<Arc<Device>>> = Mutex::new(None);
        if !(software_too || may_have_hardware()) {
            return Ok(None);
        }
        let fault = Fault::asked()?;
        // With a simulated fault, a software adapter stands in for hardware.
        let is_wanted = |info: &wgpu::AdapterInfo| software_too || !is_software(info) || fault.is_some();
        let mut shared = lock(&SHARED);
        if let Some(device) = shared.as_ref().filter(|device| device.check().is_ok()) {
            return Ok(is_wanted(&device.info).then(|| device.clone()));
        }
        let adapters = adapters(drivers());
        if adapters.is_empty() && !software_too {
            return Ok(None);
        }
        let adapter = choose(&adapters, number)?;
        if !is_wanted(&adapter.get_info()) {
            return Ok(None);
        }
        let features = adapter.features() & (Features::SUBGROUP | Features::TIMESTAMP_QUERY);
        *shared = Some(Self::open(adapter, features, adapter.limits(), fault)?);
        Ok(shared.clone())
    }

    /// Opens a device, and tests it.
    pub fn open(
        adapter: &wgpu::Adapter,
        features: Features,
        limits: wgpu::Limits,
        fault: Option<Fault>,
    ) -> Result<Arc<Self>> {
        let info = adapter.get_info();
        let request = adapter.request_device(&wgpu::DeviceDescriptor {
            required_features: features,
            required_limits: limits,
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        });
        let (gpu, queue) = pollster::block_on(request)
            .map_err(|cause| Error::Device(format!("cannot open `{}`: {cause}. Try `--backend cpu`", info.name)))?;

        let failure = Arc::new(OnceLock::new());
        let on_error = failure.clone();
        let on_loss = failure.clone();
        gpu.on_uncaptured_error(Arc::new(move |error| {
            on_error.get_or_init(|| match error {
                wgpu::Error::OutOfMemory { .. } => "it ran out of memory".into(),
                other => other.to_string().trim_end().into(),
            });
        }));
        gpu.set_device_lost_callback(move |_, message| {
            on_loss.get_or_init(|| format!("it was lost. {message}").trim_end_matches([' ', '.']).into());
        });

        let entries: Vec<_> = (0..=STORAGE_BINDINGS + 1).map(binding).collect();
        let bindings =
            gpu.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let layout = gpu.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&bindings)],
            ..Default::default()
        });
        let zeros = gpu.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: 16,
            usage: BufferUsages::UNIFORM,
            mapped_at_creation: false,
        });
        let pipelines = Mutex::default();
        let submissions = AtomicU64::new(0);
        let device =
            Arc::new(Self { gpu, queue, info, bindings, layout, zeros, pipelines, failure, fault, submissions });
        self_test::run(&mut Queue::new(device.clone(), device.tuning(), 1)?)?;
        Ok(device)
    }

    /// Counts a submission, and says whether a simulated fault is to drop it.
    pub fn drops_next_submission(&self) -> bool {
        self.fault == Some(Fault::Drop(1 + self.submissions.fetch_add(1, Ordering::Relaxed)))
    }

    pub fn describe(&self) -> Info {
        Info { kind: BackendKind::Gpu, device: self.info.name.clone(), software: is_software(&self.info) }
    }

    /// How to run on this device.
    pub fn tuning(&self) -> Tuning {
        let sizes = [self.info.subgroup_min_size, self.info.subgroup_max_size];
        let subgroups = self.gpu.features().contains(Features::SUBGROUP).then_some(sizes);
        Tuning::new(&self.gpu.limits(), self.info.device_type, subgroups)
    }

    /// An error if the device has failed.
    pub fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(self.fail(cause)))
    }

    /// Gives the device up. The error names the first cause.
    pub fn fail(&self, cause: impl ToString) -> Error {
        let name = &self.info.name;
        let cause = self.failure.get_or_init(|| cause.to_string());
        Error::Device(format!("the device `{name}` failed: {cause}. Run again, or use `--backend cpu`"))
    }

    /// Blocks until a submission has run.
    pub fn wait(&self, submission: wgpu::SubmissionIndex) -> Result<()> {
        self.check()?;
        let wait = wgpu::PollType::Wait { submission_index: Some(submission), timeout: None };
        // wgpu has no error for a device that is lost during the wait: it panics.
        match catch_unwind(AssertUnwindSafe(|| self.gpu.poll(wait))) {
            Ok(Ok(_)) => self.check(),
            Ok(Err(cause)) => Err(self.fail(cause)),
            Err(_) => Err(self.fail("it was lost")),
        }
    }

    /// A buffer of zeros, or `None` if there is no room for it.
    pub fn buffer(&self, words: usize, usage: BufferUsages) -> Option<wgpu::Buffer> {
        let size = 4 * words.max(1) as u64;
        let scope = self.gpu.push_error_scope(wgpu::ErrorFilter::OutOfMemory);
        let buffer =
            self.gpu.create_buffer(&wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false });
        pollster::block_on(scope.pop()).is_none().then_some(buffer)
    }

    pub fn pipeline(&self, name: &str, source: String) -> Result<wgpu::ComputePipeline> {
        if let Some(pipeline) = lock(&self.pipelines).get(&source) {
            return Ok(pipeline.clone());
        }
        keep_a_copy(name, &source)?;
        let label = Some(name);
        let wgsl = self.fault.map_or(source.as_str().into(), |fault| fault.miscompile(&source).into());
        let wgsl = wgpu::ShaderSource::Wgsl(wgsl);
        // A shader that the driver refuses ends its own run, and no other on the device.
        let scopes = [wgpu::ErrorFilter::Validation, wgpu::ErrorFilter::Internal].map(|f| self.gpu.push_error_scope(f));
        // wgpu would give every loop a counter, after which no driver unrolls it or keeps its arrays in registers. On an
        // H100 that doubles the sweep's time.
        let checks = wgpu::ShaderRuntimeChecks { force_loop_bounding: false, ..wgpu::ShaderRuntimeChecks::checked() };
        // SAFETY: this compiles code at run time, which must have no endless loop. Every loop in `shaders/` counts up to
        // a bound that it does not change, and the code that is written from a model has none.
        let module = unsafe {
            self.gpu.create_shader_module_trusted(wgpu::ShaderModuleDescriptor { label, source: wgsl }, checks)
        };
        let pipeline = self.gpu.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label,
            layout: Some(&self.layout),
            module: &module,
            entry_point: Some("main"),
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..Default::default()
            },
            cache: None,
        });
        let errors: Vec<_> = scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        self.check()?;
        if let Some(error) = errors.last() {
            let device = &self.info.name;
            let messages = pollster::block_on(module.get_compilation_info()).messages;
            let cause = messages.first().map_or_else(|| error.to_string(), |first| first.message.clone());
            return Err(Error::Device(format!("`{device}` cannot compile `{name}`; use `--backend cpu`. {cause}")));
        }
        let mut pipelines = lock(&self.pipelines);
        if pipelines.len() >= MOST_PIPELINES {
            pipelines.clear();
        }
        pipelines.insert(source, pipeline.clone());
        Ok(pipeline)
    }
}

/// Saves a shader in the folder that `UNIFILTER_SHADERS` names, for another compiler or for a driver's makers.
fn keep_a_copy(name: &str, source: &str) -> Result<()> {
    let Some(folder) = std::env::var_os("UNIFILTER_SHADERS").map(PathBuf::from) else { return Ok(()) };
    let file = folder.join(format!("{}-{:08x}.wgsl", name.replace('/', "-"), crc32fast::hash(source.as_bytes())));
    let written = std::fs::create_dir_all(&folder).and_then(|()| std::fs::write(&file, source));
    written.map_err(|cause| Error::Input(format!("UNIFILTER_SHADERS: cannot write {}: {cause}", file.display())))
}

fn binding(binding: u32) -> wgpu::BindGroupLayoutEntry {
    let (ty, min_binding_size) = match binding {
        0 => (BufferBindingType::Uniform, wgpu::BufferSize::new(ARGS_BYTES as u64)),
        1..=STORAGE_BINDINGS => (BufferBindingType::Storage { read_only: !(2..=5).contains(&binding) }, None),
        _ => (BufferBindingType::Uniform, None),
    };
    let ty = wgpu::BindingType::Buffer { ty, has_dynamic_offset: binding == 0, min_binding_size };
    wgpu::BindGroupLayoutEntry { binding, visibility: wgpu::ShaderStages::COMPUTE, ty, count: None }
}
