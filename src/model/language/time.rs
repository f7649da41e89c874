//! Rearranges a program so that a large `t` is never rounded to f32.
//!
//! Backends work out in f64 whatever is *known*: what depends on the time and the inputs alone. So it is enough to
//! bring the known terms of a sum together before they meet the others, and to take whole turns off a known angle:
//!
//! ```text
//! (t − delay) − 1.7e9      becomes   (t − 1.7e9) − delay
//! sin(ω (t + lag) + phase) becomes   sin(wrap(ω t) + (ω lag + phase))
//! ```

use super::graph::Graph;
use crate::model::program::{Binary, Leaf, Node, NodeId, Program, Unary};

/// A node's value, and the same as the sum `known + rest`. A part that it lacks is the constant 0.
#[derive(Clone, Copy)]
struct Split {
    whole: NodeId,
    known: NodeId,
    rest: NodeId,
    /// Whether `known` may grow with the time.
    grows: bool,
}

pub fn keep_exact(program: Program) -> Program {
    if !program.leaves().any(|leaf| leaf == Leaf::Time) {
        return program;
    }
    let mut graph = Graph::default();
    let mut splits = Vec::with_capacity(program.nodes.len());
    for &node in &program.nodes {
        splits.push(split(&mut graph, node, &splits));
    }
    let outputs: Vec<NodeId> = program.outputs.iter().map(|&id| splits[id as usize].whole).collect();
    graph.verbatim(&outputs)
}

fn split(graph: &mut Graph, node: Node, earlier: &[Split]) -> Split {
    let zero = graph.constant(0.0);
    let of = |id: NodeId| earlier[id as usize];
    let is_known = |id: NodeId| of(id).rest == zero;
    let whole = graph.add(node.map(|id| of(id).whole));
    let opaque = |whole| Split { whole, known: zero, rest: whole, grows: false };
    let known = |grows| Split { whole, known: whole, rest: zero, grows };
    let mut scaled = |op, x: Split, factor: Split| Split {
        whole,
        known: if x.known == zero { zero } else { graph.binary(op, x.known, factor.whole) },
        rest: graph.binary(op, x.rest, factor.whole),
        grows: x.known != zero && (x.grows || factor.grows),
    };
    match node {
        Node::Leaf(Leaf::Time) => known(true),
        Node::Leaf(Leaf::Input(_)) => known(false),
        Node::Leaf(_) => opaque(whole),
        Node::Unary(Unary::Sin | Unary::Cos | Unary::Atan | Unary::Tanh | Unary::Step, a) if is_known(a) => {
            known(false)
        }
        _ if node.operands().all(is_known) => known(node.operands().any(|id| of(id).grows)),
        Node::Binary(op @ (Binary::Mul | Binary::Div), a, b) if is_known(b) => scaled(op, of(a), of(b)),
        Node::Binary(Binary::Mul, a, b) if is_known(a) => scaled(Binary::Mul, of(b), of(a)),
        Node::Unary(Unary::Neg, a) => {
            let [known, rest] = [of(a).known, of(a).rest].map(|part| graph.unary(Unary::Neg, part));
            Split { whole, known, rest, grows: of(a).grows }
        }
        Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) => {
            let known = graph.binary(op, of(a).known, of(b).known);
            let rest = graph.binary(op, of(a).rest, of(b).rest);
            let grows = of(a).grows || of(b).grows;
            let may_cancel = grows && of(a).known != zero && of(b).known != zero;
            Split { whole: if may_cancel { graph.binary(Binary::Add, known, rest) } else { whole }, known, rest, grows }
        }
        Node::Unary(Unary::Floor, a) if of(a).grows => {
            let known = graph.unary(Unary::Floor, of(a).known);
            let fraction = graph.binary(Binary::Sub, of(a).known, known);
            let sum = graph.binary(Binary::Add, fraction, of(a).rest);
            let rest = graph.unary(Unary::Floor, sum);
            Split { whole: graph.binary(Binary::Add, known, rest), known, rest, grows: true }
        }
        Node::Unary(op @ (Unary::Sin | Unary::Cos | Unary::Tan), a) if of(a).grows => {
            let wrapped = wrap(graph, of(a).known);
            let angle = graph.binary(Binary::Add, wrapped, of(a).rest);
            opaque(graph.unary(op, angle))
        }
        _ => opaque(whole),
    }
}

/// The same angle within ±π: 2 atan(tan(x / 2)).
fn wrap(graph: &mut Graph, angle: NodeId) -> NodeId {
    let half = graph.with(Binary::Mul, angle, 0.5);
    let tangent = graph.unary(Unary::Tan, half);
    let wrapped = graph.unary(Unary::Atan, tangent);
    graph.with(Binary::Mul, wrapped, 2.0)
}

/// Whether a known value that grows in proportion to `time` still meets one that is not known, as in `sin(w * t)`
/// with an unknown `w`. It is then rounded to f32.
pub fn is_rounded(program: &Program, time: f64, inputs: &[f64]) -> bool {
    let unknown = program.reading(|leaf| !matches!(leaf, Leaf::Time | Leaf::Input(_)));
    // Two factors, since a periodic value may follow one by chance.
    let factors = [1.0, 2.0, std::f64::consts::SQRT_2];
    let values = factors.map(|factor| {
        let time = factor * time;
        let mut values = Vec::new();
        let leaf = |leaf| if let Leaf::Input(n) = leaf { inputs[n as usize] } else { time };
        program.evaluate(&mut values, leaf).for_each(drop);
        values
    });
    let follows = |id: usize, n: usize| (values[n][id] / values[0][id] - factors[n]).abs() < 1e-4;
    let grows = |id: usize| !unknown[id] && follows(id, 1) && follows(id, 2);
    let mut others = program.nodes.iter().zip(&unknown).filter(|(_, unknown)| **unknown);
    others.any(|(node, _)| node.operands().any(|id| grows(id as usize)))
}
