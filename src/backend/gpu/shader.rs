//! Puts a shader together from its files, the model's code and its constants.

use std::fmt::Write;

use super::readings::Readings;
use super::tuning::GROUP;

/// The most bytes of a kernel's arguments.
pub const ARGS_BYTES: usize = 8192;

/// The effort of a shader that states none: a few passes over its share of a row.
const USUAL_EFFORT: usize = 16;

/// The `Args` of one or more shaders. Counts and positions are in 32-bit words.
pub trait Args: bytemuck::Pod {
    /// Each field's name and offset, which tests compare with the shader's.
    #[cfg(test)]
    const FIELDS: &[(&str, usize)];
}

/// Declares the twin of a shader's `Args`, where the fields are described.
macro_rules! args {
    ($name:ident { $($field:ident: $type:ty),* $(,)? }) => {
        #[repr(C)]
        #[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
        struct $name {
            $($field: $type),*
        }

        impl $crate::backend::gpu::shader::Args for $name {
            #[cfg(test)]
            const FIELDS: &[(&str, usize)] = &[$((stringify!($field), std::mem::offset_of!(Self, $field))),*];
        }
    };
}

/// A [`Shader`] of files in `shaders/`. The last one names it.
macro_rules! shader {
    ($($file:literal),+) => {
        $crate::backend::gpu::shader::Shader::new(
            [$($file),+].last().unwrap_or(&""),
            &[$(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/shaders/", $file, ".wgsl"))),+],
        )
    };
}

pub(super) use {args, shader};

/// The position of what is not there.
pub const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Constant {
    Flag(bool),
    Count(usize),
    /// The bits of an f32.
    Number(u32),
}

/// What tells one model's shaders apart.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Variant {
    pub name: &'static str,
    group: usize,
    team: Option<usize>,
    constants: Vec<(&'static str, Constant)>,
    own_code: String,
}

#[derive(Clone)]
pub struct Shader<'a> {
    pub variant: Variant,
    /// About how many loop iterations a thread makes, by which submissions are kept short.
    pub effort: usize,
    pub readings: Option<&'a Readings>,
    pub lists: Option<&'a wgpu::Buffer>,
    files: &'static [&'static str],
    generated: Vec<&'a str>,
}

impl<'a> Shader<'a> {
    pub fn new(name: &'static str, files: &'static [&'static str]) -> Self {
        let variant = Variant { name, group: GROUP, team: None, constants: Vec::new(), own_code: String::new() };
        Self { variant, effort: USUAL_EFFORT, readings: None, lists: None, files, generated: Vec::new() }
    }

    /// Adds code that was written from the model.
    pub fn with(mut self, generated: &'a str) -> Self {
        self.generated.push(generated);
        self
    }

    /// Adds code that does not follow from the model alone.
    pub fn with_own(mut self, generated: String) -> Self {
        self.variant.own_code = generated;
        self
    }

    /// Binds the readings of `shared/readings.wgsl`.
    pub fn reads(mut self, readings: &'a Readings) -> Self {
        self.readings = Some(readings);
        readings.constants.into_iter().fold(self, |shader, (name, value)| shader.count(name, value))
    }

    /// Binds `lists`.
    pub fn looks_up(mut self, lists: &'a wgpu::Buffer) -> Self {
        self.lists = Some(lists);
        self
    }

    /// The value must be finite.
    pub fn number(mut self, name: &'static str, value: f64) -> Self {
        self.variant.constants.push((name, Constant::Number((value as f32).to_bits())));
        self
    }

    pub fn flag(mut self, name: &'static str, value: bool) -> Self {
        self.variant.constants.push((name, Constant::Flag(value)));
        self
    }

    pub fn count(mut self, name: &'static str, value: usize) -> Self {
        self.variant.constants.push((name, Constant::Count(value)));
        self
    }

    pub fn effort(mut self, iterations: usize) -> Self {
        self.effort = iterations;
        self
    }

    pub fn group(mut self, threads: usize) -> Self {
        self.variant.group = threads;
        self
    }

    /// Adds the reductions of `shared/team.wgsl`. A dispatch then has a team for each job.
    pub fn team(mut self, threads: usize) -> Self {
        self.variant.team = Some(threads);
        self.variant.group = self.variant.group.max(threads);
        self
    }

    /// The jobs of a workgroup: one a team, or else one a thread.
    pub fn jobs_per_group(&self) -> usize {
        self.variant.group / self.variant.team.unwrap_or(1)
    }

    pub fn threads(&self, jobs: usize) -> usize {
        jobs * self.variant.team.unwrap_or(1)
    }

    pub fn source(&self, subgroup: usize) -> String {
        let Variant { group, team, constants, own_code, .. } = &self.variant;
        let mut source = format!("const GROUP = {group}u;\n");
        for (name, value) in constants {
            let _ = match value {
                Constant::Flag(flag) => writeln!(source, "const {name} = {flag};"),
                Constant::Count(count) => writeln!(source, "const {name} = {count}u;"),
                Constant::Number(bits) => writeln!(source, "const {name} = {:e}f;", f32::from_bits(*bits)),
            };
        }
        source += include_str!("../../../shaders/shared/bindings.wgsl");
        source += match team {
            Some(_) if subgroup > 1 => include_str!("../../../shaders/shared/subgroups.wgsl"),
            _ => include_str!("../../../shaders/shared/no_subgroups.wgsl"),
        };
        if let Some(team) = team {
            let _ = writeln!(source, "const TEAM = {team}u;\nconst SUBGROUP = {subgroup}u;");
            source += include_str!("../../../shaders/shared/team.wgsl");
        }
        source.extend(self.files.iter().chain(&self.generated).copied());
        source + own_code
    }
}
