//! The shape of `shaders/propagate/tiled.wgsl`, which takes a square of a plane through a whole step.

use crate::backend::gpu::emit::Equations;
use crate::backend::gpu::shader::{Shader, shader};
use crate::backend::gpu::tuning::{ITERATIONS, LARGEST_GROUP, Tuning};
use crate::model::Model;

/// The cells along a square's side, with its halos.
const SIDE: usize = 32;

/// The columns of a workgroup, to choose from. With more, a load takes more neighbouring words: on an H100, four
/// are 1.9 times as fast as one.
const WIDTHS: [usize; 3] = [4, 2, 1];

/// The most values of the state that a thread keeps, each in three registers.
const VALUES_OF_THREAD: usize = 32;

pub struct Squares<'a> {
    pub shader: Shader<'a>,
    pub threads: usize,
}

impl<'a> Squares<'a> {
    /// `None` if the stages must go one by one. On a CPU that is cheaper than the halos' work.
    pub fn new(model: &Model, equations: &'a Equations, tuning: &Tuning, columns: usize) -> Option<Self> {
        let code = equations.tiled_code.as_ref().filter(|_| !tuning.software)?;
        let variables = model.variables.len();
        let spots = |width: usize| SIDE * SIDE * width / LARGEST_GROUP;
        let fits = |&width: &usize| {
            width <= columns.next_power_of_two()
                && variables * spots(width) <= VALUES_OF_THREAD
                && variables * (SIDE * SIDE + 2 * (SIDE + 1)) * width <= tuning.workgroup_memory
        };
        let width = WIDTHS.into_iter().find(fits)?;
        let effort = spots(width) * (2 + equations.stages * (variables + equations.effort));
        let [first, second, _] = model.shape().0;
        let shader = shader!("shared/math", "shared/random", "propagate/cells", "propagate/tiled");
        let shader = shader.with(&equations.cells).with(code).flag("FROM_START", false).flag("TO_MISFIT", false);
        let shader = shader.count("SIDE", SIDE).count("WIDTH", width).group(LARGEST_GROUP).effort(effort);
        let shader = shader.count("FIRST_SIZE", first).count("SECOND_SIZE", second);
        let inner = SIDE - 2 * equations.stages;
        let threads = first.div_ceil(inner) * second.div_ceil(inner) * columns.div_ceil(width) * LARGEST_GROUP;
        (effort <= ITERATIONS).then_some(Self { shader, threads })
    }
}
