// Holds every shader in a folder against the WGSL standard, with Tint, the compiler of Chromium's Dawn.
// wgpu's own compiler does not check, among other things, that all of a workgroup's threads reach a barrier.
//
// UNIFILTER_SHADERS=FOLDER cargo test --workspace
// npm install --prefix TOOLS webgpu && node scripts/tint.mjs TOOLS FOLDER

import { readFileSync, readdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";

const [tools, folder] = process.argv.slice(2);
const { create } = await import(pathToFileURL(resolve(tools, "node_modules/webgpu/index.js")));
const gpu = create(["backend=null"]);
const device = await (await gpu.requestAdapter()).requestDevice({ requiredFeatures: ["subgroups"] });

async function faults(code) {
  device.pushErrorScope("validation");
  const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
  await device.popErrorScope();
  return messages.some((message) => message.type === "error") ? messages : [];
}

const control = `@group(0) @binding(0) var<storage, read_write> n: u32;
  @compute @workgroup_size(2) fn main() { if n > 0u { workgroupBarrier(); } }`;
if ((await faults(control)).length === 0) throw new Error("Tint took a barrier that some threads may skip");

let [checked, failed] = [0, 0];
for (const name of readdirSync(folder)) {
  const source = readFileSync(join(folder, name), "utf8");
  // The standard asks for subgroups by a directive that wgpu does not take.
  const found = await faults((source.includes("subgroupShuffle") ? "enable subgroups; " : "") + source);
  for (const { lineNum, message } of found) console.log(`${name}:${lineNum}: ${message}`);
  checked++;
  failed += Number(found.length > 0);
}
console.log(`${checked} shaders checked, ${failed} refused`);
process.exit(checked === 0 || failed > 0 ? 1 : 0);
