// The documents under data/, as package web encodes them. No browser loads this file.

/** @typedef {'good' | 'warning' | 'bad' | 'unknown'} Tone */
/** @typedef {{tone: Tone, headline: string, detail: string}} Verdict */
/** @typedef {'up' | 'down' | 'draining' | 'maintenance'} State */
/** @typedef {{size_bytes: number, used_bytes: number}} Space */
/** @typedef {Space & {name: string, state: State, zone: string, address: string, voter: boolean, leader: boolean}} Host */
/** @typedef {Space & {node: string, path: string, state: State, fault?: string, full: boolean}} Disk */
/** @typedef {{policy: string, volumes: number, groups: number, degraded: number, spare: number, full_spare: number}} Margin */
/** @typedef {{groups: number, total_groups: number, bytes_left: number, bytes_per_second: number, seconds_left: number}} Moving */
/**
 * @typedef {Space & {
 *   verdict: Verdict, version: string, node: string, cluster: string, member: boolean, quorum: boolean, leader: string,
 *   nodes: Host[], disks: Disk[], margins: Margin[], moving: Moving, recovering: boolean, problems: string[], pending: string[],
 * }} Status
 */

/**
 * @typedef {{
 *   requests_per_second: number, bytes_per_second: number, errors_per_second: number, mean_seconds: number, p99_seconds: number,
 * }} Rate
 */
/** @typedef {{read: Rate, write: Rate}} IO */
/** @typedef {IO & {node: string, name: string}} Row */
/** @typedef {{total: IO, nodes: Row[], volumes: Row[], disks: Row[], silent: string[]}} Rates */
/** @typedef {IO & {age: number, seconds: number}} Point */
/** @typedef {{now: Rates | null, points: Point[]}} Traffic */

/**
 * @typedef {{
 *   id: number, name: string, unnamed?: string, policy: string, size: number, used: number, snapshots: number,
 *   gateway?: string, parent?: number, origin?: string,
 * }} Volume
 */
/** @typedef {{volumes: Volume[], refusal?: string}} Volumes */

export {};
