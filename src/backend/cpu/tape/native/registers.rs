//! Gives registers to several copies of a formula that run in step, each on its own vector.
//!
//! When they run out, the value that is needed latest leaves. What was only read is read again.

use std::cmp::Reverse;

use super::formula::{Formula, Op, Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    Vector(usize),
    /// AVX-512 only, from 1.
    Mask(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Register(Register),
    /// With the copy that reads or writes it.
    Source(Source, usize),
    Spill(usize),
}

#[derive(Clone, Debug)]
pub enum Step {
    Move {
        to: Place,
        from: Place,
    },
    /// An operation that overwrites an operand has `to` among them. At most one is in memory: the
    /// last vector, or for a fused product any.
    Compute {
        op: Op,
        to: Register,
        operands: Vec<Place>,
    },
}

pub struct Schedule {
    pub copies: usize,
    /// Before the loop: loads of the numbers that stay in registers.
    pub prelude: Vec<Step>,
    pub body: Vec<Step>,
    /// The vectors of room that it needs.
    pub spills: usize,
}

impl Schedule {
    pub fn new(formula: &Formula, copies: usize) -> Self {
        // Registers that the formula's own values never take hold its most used numbers.
        let mut allocator = Allocator::new(formula, copies);
        let (plain, taken) = allocator.clone().run();
        if taken == allocator.vectors.len() {
            return plain;
        }
        let mut numbers: Vec<usize> =
            (0..allocator.values.len()).filter(|&v| allocator.values[v].is_number()).collect();
        numbers.retain(|&v| !allocator.values[v].uses.is_empty());
        numbers.sort_by_key(|&v| Reverse(allocator.values[v].uses.len()));
        let mut prelude = Vec::new();
        for (value, n) in numbers.into_iter().zip((taken..allocator.vectors.len()).rev()) {
            let kept = &mut allocator.values[value];
            let register = Register::Vector(n);
            prelude.extend(kept.home.map(|from| Step::Move { to: Place::Register(register), from }));
            kept.register = Some(register);
            kept.pinned = true;
            allocator.vectors.truncate(n);
        }
        Self { prelude, ..allocator.run().0 }
    }

    /// For one copy: its operations, or its loads and stores if those are more. A core takes about two of each in a cycle.
    pub fn cost(&self) -> f64 {
        let in_memory = |place: &&Place| !matches!(place, Place::Register(_));
        let (operations, accesses) = self.body.iter().fold((0, 0), |(operations, accesses), step| match step {
            Step::Move { to, from } => (operations, accesses + [to, from].into_iter().filter(in_memory).count()),
            Step::Compute { operands, .. } => (operations + 1, accesses + operands.iter().filter(in_memory).count()),
        });
        operations.max(accesses) as f64 / self.copies as f64
    }

    pub fn spills_little(&self) -> bool {
        8 * self.body.iter().filter(|step| matches!(step, Step::Move { to: Place::Spill(_), .. })).count()
            <= self.body.len()
    }
}

/// One copy of a line. A number has one for all copies.
#[derive(Clone, Default)]
struct Held {
    register: Option<Register>,
    home: Option<Place>,
    pinned: bool,
    /// The tasks that still read it, the next one last.
    uses: Vec<usize>,
}

impl Held {
    fn is_number(&self) -> bool {
        matches!(self.home, Some(Place::Source(Source::Constant(_) | Source::Scalar(_), _)))
    }
}

#[derive(Clone)]
struct Task {
    op: Op,
    copy: usize,
    result: usize,
    operands: Vec<usize>,
}

#[derive(Clone)]
struct Allocator {
    wide: bool,
    copies: usize,
    tasks: Vec<Task>,
    values: Vec<Held>,
    /// The value in each register.
    vectors: Vec<Option<usize>>,
    masks: Vec<Option<usize>>,
    /// How many vector registers have been taken at once.
    taken: usize,
    spills: usize,
    free_spills: Vec<usize>,
    steps: Vec<Step>,
}

impl Allocator {
    fn new(formula: &Formula, copies: usize) -> Self {
        let lines = formula.lines();
        let value = |line: usize, copy: usize| match lines[line].op {
            Op::Read(Source::Constant(_) | Source::Scalar(_)) => line * copies,
            _ => line * copies + copy,
        };
        let mut values = vec![Held::default(); lines.len() * copies];
        let mut tasks = Vec::new();
        for (n, line) in lines.iter().enumerate() {
            for copy in 0..copies {
                if let Op::Read(source) = line.op {
                    values[n * copies + copy].home = Some(Place::Source(source, copy));
                } else {
                    let operands = line.operands.iter().map(|&line| value(line, copy)).collect();
                    tasks.push(Task { op: line.op, copy, result: value(n, copy), operands });
                }
            }
        }
        for (n, task) in tasks.iter().enumerate().rev() {
            task.operands.iter().for_each(|&operand| values[operand].uses.push(n));
        }
        let wide = formula.wide;
        let masks = vec![None; 7];
        let vectors = vec![None; if wide { 32 } else { 16 }];
        Self { wide, copies, tasks, values, vectors, masks, taken: 0, spills: 0, free_spills: vec![], steps: vec![] }
    }

    fn run(mut self) -> (Schedule, usize) {
        for task in std::mem::take(&mut self.tasks) {
            self.place(task);
        }
        (Schedule { copies: self.copies, prelude: Vec::new(), body: self.steps, spills: self.spills }, self.taken)
    }

    fn place(&mut self, Task { op, copy, result, mut operands }: Task) {
        operands.iter().for_each(|&operand| _ = self.values[operand].uses.pop());
        let in_memory = |all: &Self, value: usize| all.values[value].register.is_none();
        if matches!(op, Op::Add | Op::Mul | Op::And | Op::Or | Op::Xor | Op::AddInt) && in_memory(self, operands[0]) {
            operands.swap(0, 1);
        }
        // An array that is read again is worth a register.
        let can_stay = |&n: &usize| {
            let value = &self.values[operands[n]];
            let alone = operands.iter().filter(|&&v| v == operands[n]).count() == 1;
            in_memory(self, operands[n]) && alone && (value.is_number() || value.uses.is_empty())
        };
        let (stays, overwritable) = match op {
            Op::MulAdd | Op::MulSub | Op::MulFrom | Op::NegatedMulAdd => ((0..3).rev().find(can_stay), 3),
            Op::Merge => (Some(2).filter(can_stay), 1),
            Op::FixUp => (Some(1).filter(can_stay), 1),
            Op::FarSine { .. } => (None, 1),
            Op::Blend => (Some(1).filter(can_stay), 0),
            Op::Write(_) | Op::ShiftLeft(_) | Op::ShiftRight(_) => (None, 0),
            _ => (Some(operands.len() - 1).filter(can_stay), 0),
        };
        for n in (0..operands.len()).filter(|&n| Some(n) != stays) {
            self.load(operands[n], matches!(op, Op::Blend | Op::FarSine { .. }) && n == 2, &operands);
        }
        let mut places: Vec<Place> = operands.iter().filter_map(|&value| self.whereabouts(value)).collect();
        if let Op::Write(slot) = op {
            self.steps.push(Step::Move { to: Place::Source(Source::Slot(slot), copy), from: places[0] });
            return self.release(&operands);
        }

        let mut candidates = (0..overwritable).filter(|&n| Some(n) != stays);
        let spent = |&n: &usize| self.values[operands[n]].uses.is_empty() && !self.values[operands[n]].pinned;
        let to = match (candidates.clone().find(spent).map(|n| places[n]), candidates.next()) {
            (Some(Place::Register(register)), _) => register,
            (_, Some(n)) => {
                let register = self.vacate(false, &operands);
                let to = Place::Register(register);
                self.steps.push(Step::Move { to, from: std::mem::replace(&mut places[n], to) });
                register
            }
            (_, None) => {
                // A spent operand's register may take the result. Its room in memory is not yet free.
                for &operand in &operands {
                    if !in_memory(self, operand) {
                        self.release(&[operand]);
                    }
                }
                self.vacate(op.makes_mask(), &operands)
            }
        };
        self.release(&operands);
        self.steps.push(Step::Compute { op, to, operands: places });
        self.assign(result, to);
        self.release(&[result]);
    }

    fn whereabouts(&self, value: usize) -> Option<Place> {
        self.values[value].register.map(Place::Register).or(self.values[value].home)
    }

    fn content(&mut self, register: Register) -> &mut Option<usize> {
        match register {
            Register::Vector(n) => &mut self.vectors[n],
            Register::Mask(n) => &mut self.masks[n - 1],
        }
    }

    fn assign(&mut self, value: usize, register: Register) {
        self.values[value].register = Some(register);
        *self.content(register) = Some(value);
    }

    fn load(&mut self, value: usize, is_mask: bool, kept: &[usize]) {
        if let (None, Some(from)) = (self.values[value].register, self.values[value].home) {
            let register = self.vacate(is_mask, kept);
            self.steps.push(Step::Move { to: Place::Register(register), from });
            self.assign(value, register);
        }
    }

    /// Frees what those of these values hold that nothing reads any more.
    fn release(&mut self, values: &[usize]) {
        for &value in values {
            let held = &mut self.values[value];
            if held.uses.is_empty() && !held.pinned {
                if let Some(Place::Spill(n)) = held.home.take() {
                    self.free_spills.push(n);
                }
                if let Some(register) = held.register.take() {
                    *self.content(register) = None;
                }
            }
        }
    }

    /// An empty register, which is not taken from any of `kept`.
    fn vacate(&mut self, is_mask: bool, kept: &[usize]) -> Register {
        let is_mask = is_mask && self.wide;
        let urgency = |content: &Option<usize>| {
            content.map(|value| {
                let held = &self.values[value];
                (kept.contains(&value), !held.is_number(), Reverse(held.uses.last().copied().unwrap_or(usize::MAX)))
            })
        };
        let file = if is_mask { &self.masks } else { &self.vectors };
        let least_urgent = || (0..file.len()).min_by_key(|&n| urgency(&file[n]));
        let n = file.iter().position(Option::is_none).or_else(least_urgent).unwrap_or(0);
        let register = if is_mask { Register::Mask(n + 1) } else { Register::Vector(n) };
        self.taken = self.taken.max(if is_mask { 0 } else { n + 1 });
        if let Some(value) = self.content(register).take() {
            self.values[value].register = None;
            if self.values[value].home.is_none() {
                self.spills += usize::from(self.free_spills.is_empty());
                let to = Place::Spill(self.free_spills.pop().unwrap_or(self.spills - 1));
                self.steps.push(Step::Move { to, from: Place::Register(register) });
                self.values[value].home = Some(to);
            }
        }
        register
    }
}
