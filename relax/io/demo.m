function mpc = demo
%DEMO  A made-up ac-dc grid of nine ac buses and three dc buses, written for acdc-relax.
%   Cheap power in the north (buses 1 to 3) reaches the cities in the south (buses 4 to 8) over
%   two ac corridors and a meshed dc grid. A wind farm (bus 9) is joined to the rest by dc alone.
%   The cheapest dispatch overloads lines after an outage; a dearer one survives every outage.

mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	220	1	1.06	0.94;
	2	2	40	10	0	0	1	1	0	220	1	1.06	0.94;
	3	1	50	15	0	0	1	1	0	220	1	1.06	0.94;
	4	1	110	30	0	0	2	1	0	220	1	1.06	0.94;
	5	2	130	35	0	0	2	1	0	220	1	1.06	0.94;
	6	1	120	30	0	15	2	1	0	220	1	1.06	0.94;
	7	2	70	20	0	0	2	1	0	220	1	1.06	0.94;
	8	1	60	15	0	0	2	1	0	110	1	1.06	0.94;
	9	3	0	0	0	0	3	1	0	150	1	1.06	0.94;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	220	0	150	-100	1.04	100	1	300	20;
	2	140	0	120	-80	1.03	100	1	250	20;
	5	90	0	140	-80	1.02	100	1	240	10;
	7	60	0	110	-60	1.02	100	1	200	10;
	9	85	0	40	-40	1	100	1	90	0;
];

%	model	startup	shutdown	n	c2	c1	c0
mpc.gencost = [
	2	0	0	3	0.01	18	100;
	2	0	0	3	0.02	22	80;
	2	0	0	3	0.03	42	60;
	2	0	0	3	0.04	48	50;
	2	0	0	3	0	2	0;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.005	0.04	0.04	200	0	230	0	0	1	-30	30;
	1	3	0.006	0.05	0.05	200	0	230	0	0	1	-30	30;
	2	3	0.006	0.05	0.05	200	0	230	0	0	1	-30	30;
	2	4	0.014	0.11	0.12	170	0	190	0	0	1	-30	30;
	3	6	0.015	0.12	0.13	170	0	190	0	0	1	-30	30;
	4	5	0.005	0.04	0.04	150	0	175	0	0	1	-30	30;
	4	6	0.008	0.06	0.06	120	0	140	0	0	1	-30	30;
	5	7	0.007	0.055	0.05	120	0	140	0	0	1	-30	30;
	6	7	0.006	0.05	0.05	150	0	175	0	0	1	-30	30;
	5	8	0.002	0.08	0	80	0	95	0.99	0	1	-30	30;
	7	8	0.002	0.08	0	80	0	95	0.99	0	1	-30	30;
];

mpc.dcpol = 2;

%column_names%	busdc_i	grid	Pdc	Vdc	basekVdc	Vdcmax	Vdcmin	Cdc
mpc.busdc = [
	1	1	0	1	320	1.05	0.95	0;
	2	1	0	1	320	1.05	0.95	0;
	3	1	0	1	320	1.05	0.95	0;
];

%column_names%	busdc_i	busac_i	type_dc	type_ac	P_g	Q_g	islcc	Vtar	rtf	xtf	transformer	tm	bf	filter	rc	xc	reactor	basekVac	Vmmax	Vmmin	Imax	status	LossA	LossB	LossCrec	LossCinv	droop	Pdcset	Vdcset	dVdcset	Pacmax	Pacmin	Qacmax	Qacmin
mpc.convdc = [
	1	1	2	1	-30	0	0	1	0.001	0.06	1	1	0.05	1	0.0005	0.05	1	220	1.1	0.9	1.7	1	0.4	1.2	2.5	2.5	0.02	-29	1	0	150	-150	60	-60;
	2	5	3	1	110	10	0	1	0.001	0.06	1	1	0.05	1	0.0005	0.05	1	220	1.1	0.9	1.7	1	0.4	1.2	2.5	2.5	0.05	111	0.995	0	150	-150	60	-60;
	3	9	1	1	-85	0	0	1	0.0015	0.09	1	1	0	0	0.0008	0.07	1	150	1.1	0.9	1.1	1	0.3	0.9	2	2	0.05	-84	1	0	100	-100	40	-40;
];

%column_names%	fbusdc	tbusdc	r	l	c	rateA	rateB	rateC	status
mpc.branchdc = [
	1	2	0.016	0	0	110	0	130	1;
	1	3	0.02	0	0	100	0	115	1;
	2	3	0.012	0	0	100	0	115	1;
];
