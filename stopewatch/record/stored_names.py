"""The names under which fields are written into a data folder.

A stored name never changes. To rename a field in the code, write `stored=new` here. To add, drop or redefine
one is a new data format, with a migration and a frozen fixture.
"""

_STORED: dict[str, str] = {
    "Acceptance": "region anomaly",
    "Alteration": "low high delay_std version",
    "Amplitudes": "sensors bands values frequencies clipped",
    "Anomaly": "lattice nodes amounts",
    "Background": "in_use waiting taken_at",
    "BackgroundModel": "slowness anisotropy",
    "Candidate": "strength=evidence body=ellipsoid amount onset",
    "ChangeField": "lattice total accepted expected std increments complete_seconds",
    "Clock": "now forecast_to support recent",
    "ClockStep": "sensor onset_seconds events seconds scatter",
    "Contamination": "share=rate events",
    "DetectedChange": "lattice nodes logs log_std",
    "Diagnosis": "kind scatter offset drift shift other",
    "Ellipsoid": "centre log_shape shear=sp_contrast",
    "Ensemble": (
        "rock ratio terms term_covariance prior_variance station_means station_variances linearisation"
    ),
    "Fault": "sensor onset_seconds diagnosis events named=confirmed residuals scores=z_scores undiagnosed",
    "Fields": "lattice mean deviations",
    "History": "picks ids seconds starts dropped_rows dropped_events dropped_until latest stated",
    "Hypocentre": "position microseconds covariance flags",
    "Increment": "anomaly onset estimate templates expected open fits fitted_from",
    "Inputs": "observations received",
    "Lattice": "spacing shape",
    "Linearisation": "points covariance events",
    "Model": "lattice logs log_stds change change_std detectable since_baseline anisotropy detected",
    "ModelResiduals": (
        "seconds sensor phase travel paths jacobian residual sigma left_out_residual left_out_sigma"
    ),
    "Observation": "id dispositions reason hypocentre rays counted magnitude firing_sigma "
    "rival_spread=mode_covariance",
    "Onset": "seconds rise_seconds",
    "Pairs": "sensors places ends travel",
    "PickErrors": "law sensor_logs sensor_information metres magnitude",
    "Picks": (
        "table travel paths residual sigma basis weights entered=bin_weights links gains=coefficients "
        "masters=bins shares=kriging_weights"
    ),
    "Point": "place travel slopes weights unknowns",
    "Rays": (
        "pick sensor phase sigma stated observed jacobian fixed_travel fixed_slope paths pointers nodes "
        "seconds"
    ),
    "Recipe": "layout logs tables metrics fixed",
    "Region": (
        "number sign nodes body=ellipsoid amounts amount_std leakage shear_std=sp_contrast_std "
        "onset_seconds peak_amount peak_seconds observed events sensors timeline joined"
    ),
    "Register": "regions acceptances numbered",
    "RockTest": (
        "reference=station_terms scan threshold slips=station_steps change register background history "
        "proposed slipped=clock_steps"
    ),
    "Scales": "errors typical_logs firing misfit prior_log prior_information prior_events",
    "Scan": (
        "amounts cusums onsets seen=coverage dispersion=overdispersion odd_events=contamination events "
        "seconds"
    ),
    "Scoring": "values information events",
    "SensorTest": "cusums absorbed history faults outlier_rate pause directions",
    "SourceBins": "places surveyed events weights residuals rows",
    "Span": "seconds through through_std through_picks others others_std other_picks",
    "Stack": "pairs recipe rate selected weight passed plain windows seen",
    "State": "ensemble rock_test sensor_test scales clock prior_in_ensemble version events",
    "StationSteps": "cusums odds=contamination",
    "StationTerms": "masters=bins errors sills",
    "TableEntry": "own fixed logs model_version site_version",
    "TableSet": "layout entries levels metrics alterations renewals",
    "Template": "body=ellipsoid sign",
    "Threshold": "maxima firsts seconds best factors events",
    "_Stored": "pick low step corners",
}
# Fields that an earlier format stored, and that are passed over when it is read.
RETIRED: dict[str, tuple[str, ...]] = {"Clock": ("rival", "rival_support")}


def stored_names(kind: type) -> dict[str, str] | None:
    """Each stored name with its field's, or None for a class that only passes between processes."""
    if (words := _STORED.get(kind.__name__)) is None:
        return None
    return {word.split("=")[0]: word.split("=")[-1] for word in words.split()}
