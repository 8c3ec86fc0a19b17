export * from "./bytes";
export * from "./halves";
export * from "./rounding";
