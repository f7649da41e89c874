//! Finds the adapters that this process may use, and chooses among them.

use wgpu::{Backends, DeviceType};

use super::device::STORAGE_BINDINGS;
use super::fault::Fault;
use crate::error::{Error, Result};

/// By a vendor's PCI number, the variable in which a job scheduler lists the job's cards. Vulkan does not read them.
const VISIBILITY: [(u32, &str); 2] = [(0x10de, "CUDA_VISIBLE_DEVICES"), (0x1002, "ROCR_VISIBLE_DEVICES")];

/// Vulkan, Metal and Direct3D 12, unless `WGPU_BACKEND` names others.
pub fn drivers() -> Backends {
    Backends::from_env().unwrap_or(Backends::PRIMARY)
}

/// The adapters that can run the shaders, best first.
pub fn adapters(backends: Backends) -> Vec<wgpu::Adapter> {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
        backends,
        flags: wgpu::InstanceFlags::empty().with_env(),
        // Better a refusal than a driver that pages the ensemble out to the host.
        memory_budget_thresholds: wgpu::MemoryBudgetThresholds {
            for_resource_creation: Some(97),
            for_device_loss: None,
        },
        // `WGPU_DX12_COMPILER` is among these.
        backend_options: wgpu::BackendOptions::from_env_or_default(),
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    });
    let mut adapters = pollster::block_on(instance.enumerate_adapters(backends));
    for (vendor, variable) in VISIBILITY {
        let Ok(list) = std::env::var(variable) else { continue };
        let cards: Vec<Card> = adapters.iter().map(|adapter| Card::of(&adapter.get_info())).collect();
        let hidden = hidden(&cards, vendor, &list);
        let is_visible = |(adapter, card)| (!hidden.contains(&card)).then_some(adapter);
        adapters = adapters.into_iter().zip(&cards).filter_map(is_visible).collect();
    }
    adapters.retain(|adapter| {
        let limits = adapter.limits();
        limits.max_storage_buffers_per_shader_stage >= STORAGE_BINDINGS && limits.max_compute_workgroup_size_x >= 256
    });
    adapters.retain(|adapter| !is_old_opengl(&adapter.get_info()));
    let order = [DeviceType::DiscreteGpu, DeviceType::IntegratedGpu, DeviceType::VirtualGpu, DeviceType::Other];
    adapters.sort_by_key(|a| order.iter().position(|&kind| kind == a.get_info().device_type).unwrap_or(order.len()));
    adapters
}

/// NVIDIA's driver gives wgpu a context of OpenGL 3.3, with the limits of compute shaders and no language for them.
fn is_old_opengl(info: &wgpu::AdapterInfo) -> bool {
    let version = info.driver_info.get(..3).and_then(|digits| digits.parse::<f64>().ok());
    info.backend == wgpu::Backend::Gl && version.is_some_and(|version| version < 4.3)
}

/// A graphics card, whichever driver offers it.
#[derive(Debug, PartialEq)]
struct Card {
    vendor: u32,
    /// Its address on the PCI bus, if the driver gives it.
    bus: String,
    /// What NVIDIA's Linux driver says of it, which includes its UUID.
    description: String,
}

impl Card {
    fn of(info: &wgpu::AdapterInfo) -> Self {
        let bus = info.device_pci_bus_id.to_lowercase();
        let description = std::fs::read_to_string(format!("/proc/driver/nvidia/gpus/{bus}/information"));
        Self { vendor: info.vendor, bus, description: description.unwrap_or_default() }
    }
}

/// A vendor's cards that a `list` of numbers or UUIDs leaves out. Numbers count along the bus, as `nvidia-smi` does.
/// As in CUDA, the list ends at the first entry that names no card.
fn hidden<'a>(cards: &'a [Card], vendor: u32, list: &str) -> Vec<&'a Card> {
    let mut own: Vec<&Card> = cards.iter().filter(|card| card.vendor == vendor).collect();
    own.sort_by_key(|card| &card.bus);
    own.dedup();
    let named = |entry: &str| match entry.parse::<usize>() {
        Ok(number) => own.get(number).copied(),
        Err(_) => own.iter().copied().find(|card| entry.starts_with("GPU-") && card.description.contains(entry)),
    };
    let visible: Vec<&Card> = list.split(',').map(str::trim).map_while(named).collect();
    own.iter().copied().filter(|card| !visible.contains(card)).collect()
}

/// False where it is plain, without loading any driver, that the machine has no GPU.
pub fn may_have_hardware() -> bool {
    let nodes = ["/dev/dri", "/dev/nvidiactl", "/dev/dxg", "/dev/mali0", "/dev/nvhost-gpu"];
    let simulated = !matches!(Fault::asked(), Ok(None));
    simulated || !cfg!(target_os = "linux") || nodes.iter().any(|node| std::path::Path::new(node).exists())
}

pub fn is_software(info: &wgpu::AdapterInfo) -> bool {
    info.device_type == DeviceType::Cpu
}

/// Of the `adapters`, or those whose name holds `WGPU_ADAPTER_NAME`: the `n`th that is as good as the best.
pub fn choose(adapters: &[wgpu::Adapter], n: usize) -> Result<&wgpu::Adapter> {
    let wanted = std::env::var("WGPU_ADAPTER_NAME").unwrap_or_default();
    let named = |adapter: &&wgpu::Adapter| adapter.get_info().name.to_lowercase().contains(&wanted.to_lowercase());
    let named: Vec<_> = adapters.iter().filter(named).collect();
    let kinds: Vec<_> =
        named.iter().map(|adapter| adapter.get_info()).map(|own| (own.device_type, own.backend)).collect();
    nth_like_the_first(&kinds, n).map(|position| named[position]).ok_or_else(|| {
        let set = VISIBILITY.iter().find_map(|&(_, variable)| std::env::var(variable).ok().zip(Some(variable)));
        Error::Device(if let Some((list, variable)) = set.filter(|_| adapters.is_empty()) {
            format!("no GPU adapter was found among those that {variable}={list} allows. Use `--backend cpu`")
        } else if adapters.is_empty() {
            "no GPU adapter was found for `--backend gpu`. Use `--backend cpu`, or install a Vulkan driver \
             (on Debian, `mesa-vulkan-drivers` has a software one)"
                .into()
        } else {
            format!(
                "no GPU adapter has `{wanted}` in its name, as WGPU_ADAPTER_NAME asks; `unifilter devices` lists them"
            )
        })
    })
}

/// Counted round and round. A card that two drivers offer counts once, since the driver is part of its kind.
fn nth_like_the_first<T: PartialEq>(kinds: &[T], n: usize) -> Option<usize> {
    (0..kinds.len()).filter(|&position| kinds[position] == kinds[0]).cycle().nth(n)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_take_the_cards_of_the_best_kind_in_turn() {
        let kinds = ["card by Vulkan", "built-in by Vulkan", "card by Vulkan", "card by GL"];
        assert_eq!([0, 1, 2, 3].map(|rank| nth_like_the_first(&kinds, rank)), [0, 2, 0, 2].map(Some));
        assert_eq!(nth_like_the_first::<&str>(&[], 1), None);
    }

    #[test]
    fn opengl_needs_a_version_with_compute_shaders() {
        let is_old = |backend, version: &str| {
            let usual = wgpu::AdapterInfo::new(DeviceType::Other, backend);
            is_old_opengl(&wgpu::AdapterInfo { driver_info: version.into(), ..usual })
        };
        let versions = ["3.3.0 NVIDIA 580.178.04", "4.5 (Core Profile) Mesa 22.3.6", "OpenGL ES 3.2 Mesa 22.3.6"];
        assert_eq!(versions.map(|version| is_old(wgpu::Backend::Gl, version)), [true, false, false]);
        assert!(!is_old(wgpu::Backend::Vulkan, "2.0.279"));
    }

    #[test]
    fn a_job_sees_only_the_cards_that_it_was_given() {
        let card =
            |vendor, bus: &str, uuid: &str| Card { vendor, bus: bus.into(), description: format!("GPU UUID: {uuid}") };
        // The last is the first again, through another driver.
        let cards =
            [card(1, "c1", "GPU-77ab"), card(2, "00", ""), card(1, "41", "GPU-19f0"), card(1, "c1", "GPU-77ab")];
        let buses = |list| hidden(&cards, 1, list).iter().map(|card| card.bus.as_str()).collect::<Vec<_>>().join(" ");
        let lists = ["0", "1", "1, 0", "GPU-77", "", "-1", "2,0", "0,MIG-5,1"];
        assert_eq!(lists.map(buses), ["c1", "41", "", "41", "41 c1", "41 c1", "41 c1", "c1"]);
    }
}
