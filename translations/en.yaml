configuration:
  capacity_ah:
    name: Capacity in Ah
    description: Of each battery, from its nameplate. With 0, the one that its BMS states is taken.
  cell_min_v:
    name: One cell's voltage when empty
    description: From the datasheet, such as 2.5 for LFP. It sets the alarm and tells the chemistry.
  cell_max_v:
    name: One cell's voltage when full
    description: From the datasheet, such as 3.65 for LFP.
  in_parallel:
    name: The batteries are in parallel
    description: Those that are at one voltage are then also shown together, as a bank.
  series:
    name: Cells in series
    description: Only for a battery that reports no single cells.
  current_positive:
    name: A positive current is a
    description: Only if the app reports that the current's sign is reversed.
  batteries:
    name: Answers for single batteries
    description: For batteries that differ. Give each the name of its device.
