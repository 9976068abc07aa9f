"""Dakota's keywords, as far as they bear on the problem. Indentation shows which belongs to which.

Other names of a keyword follow it after |. One with ! states a problem that cannot be carried over.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

_FORMATS = "annotated freeform custom_annotated header exp_id"
_EXPERIMENTS = f"num_experiments num_config_variables experiment_variance_type|variance_type {_FORMATS}"
_SET = "elements_per_variable|num_set_values elements|set_values categorical adjacency_matrix descriptors"
_FIELDS = "lengths num_coordinates_per_field read_field_coordinates"
_LINEAR = (
    "linear_inequality_constraint_matrix linear_inequality_lower_bounds linear_inequality_upper_bounds "
    "linear_inequality_scale_types linear_inequality_scales linear_equality_constraint_matrix "
    "linear_equality_targets linear_equality_scale_types linear_equality_scales"
)
_DISTRIBUTIONS = (
    "normal lognormal uniform loguniform triangular exponential beta gamma gumbel frechet weibull "
    "histogram_bin poisson binomial negative_binomial geometric hypergeometric histogram_point "
    "continuous_interval interval discrete_interval"
)
DERIVATIVES = (
    "no_gradients analytic_gradients numerical_gradients mixed_gradients id_numerical_gradients "
    "id_analytic_gradients method_source dakota vendor ignore_bounds relative absolute bounds "
    "interval_type forward central fd_step_size|fd_gradient_step_size|fd_hessian_step_size no_hessians "
    "analytic_hessians numerical_hessians quasi_hessians mixed_hessians bfgs damped sr1 "
    "id_numerical_hessians id_quasi_hessians id_analytic_hessians"
)


def _range(prefix: str, start: str) -> str:
    return " ".join(f"{key}|{prefix}_{key}" for key in (start, "lower_bounds", "upper_bounds", "descriptors"))


def _of(kind: str, *keys: str) -> str:
    return " ".join(f"{key}|nonlinear_{kind}_{key}" for key in (*keys, "scale_types", "scales"))


_OUTLINE = f"""
environment|strategy
  top_method_pointer|method_pointer pareto_set!
method
  id_method model_pointer|approx_model_pointer method_pointer|approx_method_pointer max_function_evaluations
  method_pointer_list model_pointer_list global_method_pointer local_method_pointer global_model_pointer
  local_model_pointer method_name|approx_method_name method_name_list global_method_name local_method_name
  variable_neighborhood_search scaling pareto_set!
  {_LINEAR}
model
  id_model single|simulation surrogate variables_pointer responses_pointer interface_pointer
  truth_model_pointer|actual_model_pointer dace_method_pointer
  ordered_model_fidelities|model_fidelity_sequence
  nested! active_subspace|subspace! adapted_basis! random_field! solution_level_control!
variables
  id_variables mixed relaxed!
  active
    all design state uncertain! aleatory! epistemic!
  continuous_design
    {_range("cdv", "initial_point")} scale_types|cdv_scale_types scales|cdv_scales
  discrete_design_range
    {_range("ddv", "initial_point")}
  discrete_design_set
    integer
      {_SET} initial_point
    string
      {_SET} initial_point
    real
      {_SET} initial_point
  continuous_state
    {_range("csv", "initial_state")}
  discrete_state_range
    {_range("dsv", "initial_state")}
  discrete_state_set
    integer
      {_SET} initial_state
    string
      {_SET} initial_state
    real
      {_SET} initial_state
  {" ".join(f"{name}_uncertain!" for name in _DISTRIBUTIONS.split())} discrete_uncertain_set!
  {_LINEAR}
interface
  id_interface analysis_drivers analysis_components input_filter output_filter fork system
  direct! plugin! matlab! python! legacy_python! scilab! grid! algebraic_mappings! batch!
  parameters_file results_file file_tag file_save labeled aprepro|dprepro allow_existing_results verbatim
  parameters_format results_format standard json|json_format!
  work_directory named directory_tag|dir_tag directory_save|dir_save link_files copy_files replace
  failure_capture abort retry recover continuation
  deactivate
    active_set_vector evaluation_cache strict_cache_equality cache_tolerance restart_file
  asynchronous
    evaluation_concurrency local_evaluation_scheduling analysis_concurrency
  dynamic static
  evaluation_servers evaluation_scheduling master dedicated peer processors_per_evaluation analysis_servers
  analysis_scheduling
responses
  id_responses descriptors|response_descriptors metadata! response_functions|num_response_functions!
  objective_functions|num_objective_functions
    sense weights|multi_objective_weights primary_scales|objective_function_scales
    primary_scale_types|objective_function_scale_types scalar_objectives|num_scalar_objectives
    field_objectives|num_field_objectives {_FIELDS}
  calibration_terms|least_squares_terms|num_least_squares_terms
    weights|calibration_weights|least_squares_weights simulation_variance!
    primary_scales|calibration_term_scales|least_squares_term_scales
    primary_scale_types|calibration_term_scale_types|least_squares_term_scale_types
    scalar_calibration_terms field_calibration_terms {_FIELDS}
    calibration_data
      data_directory scalar_data_file interpolate! {_EXPERIMENTS}
    calibration_data_file|least_squares_data_file
      {_EXPERIMENTS}
  nonlinear_inequality_constraints|num_nonlinear_inequality_constraints
    {_of("inequality", "lower_bounds", "upper_bounds")}
  nonlinear_equality_constraints|num_nonlinear_equality_constraints
    {_of("equality", "targets")}
  {DERIVATIVES}
"""

OPEN_BLOCKS = ("environment", "method", "model")
"""Those whose other keywords, which number in the hundreds, all steer Dakota's algorithms or its output."""
LOCAL_OPTIMIZERS = (
    "surrogate_based_local dot_frcg dot_mmfd dot_bfgs dot_slp dot_sqp conmin_frcg conmin_mfd dl_solver "
    "npsol_sqp nlssol_sqp nlpql_sqp optpp_cg optpp_q_newton optpp_fd_newton optpp_g_newton optpp_newton "
    "optpp_pds demo_tpl rol asynch_pattern_search coliny_apps mesh_adaptive_search nowpac snowpac "
    "coliny_pattern_search coliny_solis_wets coliny_cobyla coliny_beta nl2sol nonlinear_cg"
)
GLOBAL_OPTIMIZERS = (
    "multi_start branch_and_bound surrogate_based_global moga soga coliny_direct coliny_ea ncsu_direct "
    "genie_opt_darts genie_direct efficient_global"
)
OPTIMIZERS = f"{LOCAL_OPTIMIZERS} {GLOBAL_OPTIMIZERS} hybrid"
"""A hybrid is global if any of its stages is."""

_NEWER = ("parameters_format", "results_format")
"""These must be spelt out, since older inputs cut parameters_file and results_file short."""

_PROGRAM = "only a program can be called. Wrap the simulator in one, and write fork."
_ONE_MODEL = "only one simulation model can be carried over. Import the study of the inner model."
_UNCERTAIN = (
    "uncertain variables cannot be carried over. Make them state variables, and add cases afterwards."
)
_REASONS = {
    **dict.fromkeys(("direct", "plugin", "matlab", "python", "legacy_python", "scilab", "grid"), _PROGRAM),
    **dict.fromkeys(("nested", "active_subspace", "adapted_basis", "random_field"), _ONE_MODEL),
    "algebraic_mappings": "AMPL files cannot be read. Remove it, and write those responses as formulas.",
    "batch": "a driver gets one point in each call. Remove it, and adapt the driver.",
    "interpolate": "remove it, and match the tables with `at` under `observed` afterwards.",
    "json": "only the standard and the aprepro formats are written.",
    "metadata": "remove it, and have the driver write only the responses.",
    "pareto_set": "it asks for a Pareto front. Name one optimizer, and give the objectives weights.",
    "relaxed": "discrete variables stay discrete. Remove it, or declare them as continuous.",
    "response_functions": "these state nothing to optimize. Write objective_functions or calibration_terms.",
    "simulation_variance": "no noise is added to the responses. Remove it.",
    "solution_level_control": "remove it, and give that variable its value as a state.",
}


@dataclass(eq=False)
class Keyword:
    names: list[str]
    refusal: str = ""
    children: list["Keyword"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.names[0]


def matching(word: str, keywords: Iterable[Keyword], *, whole: bool) -> list[Keyword]:
    """Those that a word spells in whole, or else begins."""
    if whole:
        return [each for each in keywords if word in each.names]
    older = [each for each in keywords if each.name not in _NEWER]
    return [each for each in older if any(name.startswith(word) for name in each.names)]


def _blocks() -> list[Keyword]:
    path = [Keyword([""])]
    for line in filter(None, _OUTLINE.split("\n")):
        depth = (len(line) - len(line.lstrip())) // 2 + 1
        for word in line.split():
            names = word.removesuffix("!").split("|")
            path[depth:] = [Keyword(names, _REASONS.get(names[0], _UNCERTAIN) * word.endswith("!"))]
            path[depth - 1].children.append(path[depth])
    return path[0].children


BLOCKS = _blocks()
