// Reductions within a team: a power of two of neighbouring threads, which share a row.
//
// They go through the subgroup while partners are within SUBGROUP lanes, and through workgroup
// memory beyond. The order is the same either way, and every thread gets the same bits.
// The whole workgroup must make each call, after `seat` or `take_place`.

// The thread's number in its workgroup.
var<private> place: u32;

var<workgroup> exchanged: array<vec2<f32>, GROUP>;

// How two pairs of numbers are combined. LEAST keeps the pair that sorts first.
const SUM = 0u;
const GREATEST = 1u;
const LEAST = 2u;

fn take_place(id: Invocation) -> u32 {
    place = number_by_lane(id);
    return place;
}

// One stage of a butterfly. All but `x` are constants, so the branches fold away.
fn with_partner(x: vec2<f32>, distance: u32, team: u32, operation: u32) -> vec2<f32> {
    if distance >= team {
        return x;
    }
    var other: vec2<f32>;
    if distance < SUBGROUP {
        other = from_lane(x, distance);
    } else {
        exchanged[place] = x;
        workgroupBarrier();
        other = exchanged[place ^ distance];
        workgroupBarrier();
    }
    if operation == LEAST {
        return select(x, other, (other.x < x.x) | ((other.x == x.x) & (other.y < x.y)));
    }
    return select(x + other, max(x, other), operation == GREATEST);
}

fn reduced(x: vec2<f32>, team: u32, operation: u32) -> vec2<f32> {
    var y = with_partner(x, 1u, team, operation);
    y = with_partner(y, 2u, team, operation);
    y = with_partner(y, 4u, team, operation);
    y = with_partner(y, 8u, team, operation);
    y = with_partner(y, 16u, team, operation);
    y = with_partner(y, 32u, team, operation);
    y = with_partner(y, 64u, team, operation);
    return with_partner(y, 128u, team, operation);
}

fn team_sums(x: vec2<f32>) -> vec2<f32> {
    return reduced(x, TEAM, SUM);
}

fn team_sum(x: f32) -> f32 {
    return team_sums(vec2(x, 0.0)).x;
}

fn team_max(x: f32) -> f32 {
    return reduced(vec2(x, 0.0), TEAM, GREATEST).x;
}

fn group_sums(x: vec2<f32>) -> vec2<f32> {
    return reduced(x, GROUP, SUM);
}

fn group_sum(x: f32) -> f32 {
    return group_sums(vec2(x, 0.0)).x;
}

// A thread's place when each team has one of several jobs.
struct Seat {
    job: u32,
    lane: u32,
    // A spare team repeats the last job, to keep in step at the barriers, and must write nothing.
    busy: bool,
}

fn seat(id: Invocation, group: Workgroup, jobs: u32) -> Seat {
    let job = group_number(group) * (GROUP / TEAM) + take_place(id) / TEAM;
    return Seat(min(job, jobs - 1u), place % TEAM, job < jobs);
}
